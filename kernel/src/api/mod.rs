//! Layer 7: what programs call. `lib.rs` gives each module its public name.
//!
//! This code runs on the caller's own stack, so the thread may be abandoned at any call in it. A
//! step that must not be left half done is one atomic instruction, or is made on the system stack.

pub mod env;
pub mod heap;
pub mod interrupt;
pub mod io;
pub mod panic;
pub mod process;
pub mod stack;
pub mod sync;
pub mod thread;
pub mod time;
