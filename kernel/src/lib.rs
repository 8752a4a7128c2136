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
//! Code runs in one of four kinds of *task*. Each has a stack and a TCB of its own, so all of it can
//! be checked code:
//!
//! | Task | Runs | Interrupts | If its stack runs out |
//! |---|---|---|---|
//! | a thread | programs | on | it grows, or the thread ends |
//! | a CPU's handler | interrupt and overflow handlers | off | it grows, or the handler ends |
//! | a CPU's system | whatever holds a kernel lock | off | the kernel has a bug, and stops |
//! | a CPU's fault | the report of a CPU fault | off | the same |
//!
//! One rule follows, and the rest of the kernel rests on it: a thread reaches kernel data only
//! through `records/system.rs`, which moves to the system stack. So a thread can be abandoned at any
//! call without leaving a kernel lock held, and no lock holder ever needs to grow.
//!
//! The source is in eight layers: `machine`, `records`, `memory`, `stacks`, `sched`, `traps`, `api`
//! and `tools`. Each uses only those before it, and `upcalls.rs` names the few exceptions.
//! `docs/architecture.md` gives an order to read them in.

#![no_std]

extern crate alloc;

mod api;
mod machine;
mod memory;
mod records;
mod sched;
mod stacks;
mod start;
mod tools;
mod traps;
mod upcalls;

#[doc(hidden)]
pub use api::panic::panic as __panic;
pub use api::{env, heap, interrupt, io, process, stack, sync, time};
pub use tools::debug;
#[doc(hidden)]
pub use tools::libc::hooks as for_libc;

pub mod thread {
    //! Threads, much as in `std::thread`.
    //!
    //! A thread that panics or overflows its stack ends alone, and [`JoinHandle::join`] says why. It is
    //! *abandoned*: its segments and alloca blocks come back, but no destructor runs, so what its frames
    //! owned is leaked. That is why there are no scoped threads, and why a poisoned
    //! [`Mutex`](crate::sync::Mutex) keeps its data to itself.

    pub use crate::api::thread::*;
    pub use crate::tools::libc::threads as raw;
}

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
