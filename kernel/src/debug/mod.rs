//! Looking into stacks.

use stacklet::Site;

use crate::arch::frame::Frame;
use crate::eprintln;
use crate::thread::task::Task;

/// Prints where the running context is. It may be a thread or a handler.
pub(crate) fn print_backtrace_here() {}

/// Prints where `task` was when it called the runtime.
pub(crate) fn print_backtrace(_task: &'static Task, site: Site) {
    eprintln!("  at {:#x}", site.pc);
}

/// Prints where a fault struck. `thread` is `None` if that was in the kernel or a handler.
pub(crate) fn print_fault_backtrace(_thread: Option<&'static Task>, frame: &Frame) {
    eprintln!("  at {:#x}, rbp {:#x}", frame.rip, frame.rbp());
}
