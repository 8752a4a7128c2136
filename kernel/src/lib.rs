//! A small x86-64 kernel whose threads run on split stacks, as a library.
//!
//! A program is a `no_std` binary that names its entry with [`main!`]. `stacklet run` builds and
//! boots it.
//!
//! ```ignore
//! #![no_std]
//! #![no_main]
//! use stacklet_kernel::{println, thread};
//!
//! stacklet_kernel::main!(main);
//!
//! fn main() {
//!     let answer = thread::spawn(|| 6 * 7).join().unwrap();
//!     println!("{answer}");
//! }
//! ```
//!
//! # How it is built
//!
//! Code runs in one of four *contexts*, each with a stack and a TCB of its own, so all of it can be
//! checked code:
//!
//! | Context | Runs | Interrupts | If its stack runs out |
//! |---|---|---|---|
//! | a thread | programs | on | it grows, or the thread ends |
//! | a CPU's handler | interrupt and overflow handlers | off | it grows, or the handler ends |
//! | a CPU's system | whatever holds a kernel lock | off | the kernel has a bug, and stops |
//! | a CPU's fault | the report of a CPU fault | off | the same |
//!
//! One rule follows, and the rest of the kernel rests on it: a thread reaches kernel data only
//! through `arch::system`, which moves to the system stack. So a thread can be abandoned at any
//! call without leaving a kernel lock held, and no lock holder ever needs to grow.
//!
//! To read the crate, start with `start.rs`, then `arch/system.s`, `sched/` and `platform.rs`.

#![no_std]

extern crate alloc;

mod arch;
mod constructors;
mod cpu;
pub mod debug;
pub mod env;
mod fatal;
mod handler;
pub mod heap;
mod host;
pub mod interrupt;
pub mod io;
mod list;
mod memory;
mod platform;
pub mod process;
mod sched;
pub mod stack;
mod start;
pub mod sync;
pub mod thread;
pub mod time;

#[doc(hidden)]
pub use fatal::panic as __panic;

/// Names the function that the main thread runs, which returns a
/// [`Termination`](process::Termination). It also installs the kernel's panic handler.
#[macro_export]
macro_rules! main {
    ($main:path) => {
        const _: () = {
            #[unsafe(no_mangle)]
            extern "C" fn __stacklet_main() -> i32 {
                $crate::process::Termination::report($main())
            }

            #[panic_handler]
            fn __stacklet_panic(info: &::core::panic::PanicInfo<'_>) -> ! {
                $crate::__panic(info)
            }
        };
    };
}
