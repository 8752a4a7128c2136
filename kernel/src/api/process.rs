//! Ending the program.

use core::fmt::Debug;

use crate::eprintln;
use crate::machine::host::ABORTED;
use crate::records::system;
use crate::records::task::Task;
use crate::sched::wait;
use crate::upcalls::tools;

/// Ends the program and all its threads. The exit status is the low 8 bits of `code`.
pub fn exit(code: i32) -> ! {
    system::call(|| wait::shut_down(code as u8))
}

/// Ends the program with a backtrace and status 134.
pub fn abort() -> ! {
    eprintln!("{} aborted", Task::running());
    tools::print_backtrace_here();
    exit(ABORTED.into())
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
