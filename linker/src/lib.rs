//! From bitcode and objects to a proven image.
//!
//! 1. [`compile`] gives every function in a module LLVM's `split-stack` attribute, and generates
//!    code. That comes after optimisation, since inlining into an unchecked function drops a check.
//! 2. [`link`] runs the linker, repairs what the compilers under-counted, and proves the result.
//!
//! Both use the LLVM and the linker that came with rustc, so there is no version to mismatch.
//!
//! [`link_kernel`] does both for a kernel that is not ours, with its own target, script and linker.
//!
//! This crate serves the `stacklet` command, which is the stable way to use it.

mod ld;
mod link;
mod llvm;
mod notes;
mod toolchain;
mod untested;

pub use ld::{Linked, Supplies, compile_library, link_kernel};
pub use link::{LinkOptions, link};
pub use llvm::{CompileOptions, Origin, compile};
pub use toolchain::{Rustc, Toolchain};
