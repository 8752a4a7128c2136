//! A panic ends the task that it happens in.

use core::panic::PanicInfo;

use crate::eprintln;
use crate::records::failure::JoinError;
use crate::records::system;
use crate::records::task::{Kind, Task};
use crate::sched;
use crate::traps::{fatal, handler};
use crate::upcalls::tools;

/// The panic handler that [`main!`](crate::main) installs.
pub fn panic(info: &PanicInfo<'_>) -> ! {
    if system::is_running() {
        fatal::stop(format_args!("the kernel {info}"));
    }
    let task = Task::running();
    // Formatting the message runs the program's code, which may panic in turn. Printing
    // that one too could go on for ever.
    if task.failure.replace(Some(JoinError::Panic)).is_none() {
        eprintln!("{task} {info}");
        tools::print_backtrace_here();
    }
    match task.kind {
        Kind::Thread => system::leave(|| sched::end::end_current(Some(JoinError::Panic))),
        _ => handler::abandon(format_args!("panicked")),
    }
}
