//! From bitcode and objects to a proven image.
//!
//! 1. [`compile`] gives every function in a module LLVM's `split-stack` attribute, and generates
//!    code. That comes after optimisation, since inlining into an unchecked function drops a check.
//! 2. [`link`] runs the linker, repairs what the compilers under-counted, and proves the result.
//!
//! Both use the LLVM and the linker that came with rustc, so there is no version to mismatch.
//!
//! This crate serves the `stacklet` command, which is the stable way to use it.

mod link;
mod llvm;
mod notes;
mod toolchain;
mod untested;

pub use link::{LinkOptions, link};
pub use llvm::{CompileOptions, Origin, compile};
pub use toolchain::{Rustc, Toolchain};
