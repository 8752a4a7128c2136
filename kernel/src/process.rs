//! Ending the program.

use core::fmt::Debug;

use crate::arch::system;
use crate::platform::Kernel;
use crate::sched::{wait, world};
use crate::{debug, eprintln, host};

/// The status after a panic, an abort, a fault, a deadlock or an overflow of the main thread.
pub(crate) const ABORTED: u8 = 134;

/// Ends the program and all its threads. The exit status is the low 8 bits of `code`.
pub fn exit(code: i32) -> ! {
    system::call(|| shut_down(code as u8))
}

/// Ends the program with a backtrace and status 134.
pub fn abort() -> ! {
    eprintln!("{} aborted", crate::thread::task::Task::running());
    debug::print_backtrace_here();
    exit(ABORTED.into())
}

/// Runs on the system stack, with no lock held.
pub(crate) fn shut_down(status: u8) -> ! {
    world::stop(|| {
        // Whatever is live after this belongs to no thread, and is a leak.
        for task in wait::lock().threads.iter() {
            // SAFETY: no thread will run again.
            unsafe { task.tcb.stack.release::<Kernel>() };
            host::statistics::count_stack(&task.tcb.stack);
        }
        host::power_off(status)
    })
}

/// What the function named in [`main!`](crate::main) may return.
pub trait Termination {
    /// The code to [`exit`] with.
    fn report(self) -> i32;
}

impl Termination for () {
    fn report(self) -> i32 {
        0
    }
}

impl Termination for i32 {
    fn report(self) -> i32 {
        self
    }
}

impl<T: Termination, E: Debug> Termination for Result<T, E> {
    fn report(self) -> i32 {
        self.map_or_else(
            |error| {
                eprintln!("Error: {error:?}");
                1
            },
            T::report,
        )
    }
}
