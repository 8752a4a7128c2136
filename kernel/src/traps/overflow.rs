//! A stack that cannot grow.

use stacklet::{Cause, Overflow};

use super::{fatal, handler};
use crate::machine::console::report;
use crate::records::failure::JoinError;
use crate::records::hook::Hook;
use crate::records::task::{Kind, Task};
use crate::records::{cpu, system};
use crate::stacks::thread::Thread;
use crate::upcalls::tools;

pub(crate) static HANDLER: Hook<fn(&Thread, &Overflow)> = Hook::new();

/// Called by the runtime, on the system stack.
pub(crate) fn on_overflow(task: &'static Task, overflow: Overflow) -> ! {
    tools::overflowed(task, &overflow);
    match task.kind {
        _ if overflow.cause == Cause::Overrun => fatal::overrun(task, overflow.site),
        Kind::Thread => end_thread(task, overflow),
        Kind::Handler => handler::abandon(format_args!("overflowed: {}", overflow.cause)),
        // The system stack cannot serve its own overflow. That one faults, and `fatal` reports it.
        Kind::System => fatal::stop(format_args!("the fault stack overflowed")),
    }
}

/// Runs the overflow handler for the current thread. `handler::finish` then ends that thread.
fn end_thread(task: &'static Task, overflow: Overflow) -> ! {
    let Overflow { cause, depth, .. } = overflow;
    // A panic that finds no stack to report itself on is still a panic.
    let ending = task
        .failure
        .get()
        .unwrap_or(JoinError::Overflow { cause, depth });
    cpu::current().ending.set(Some(ending));
    cpu::current().overflow_site.set(Some(overflow.site));
    let tell = move || match HANDLER.get() {
        Some(handler) => handler(&Thread::borrowed(task), &overflow),
        None => system::call(|| print(task, &overflow)),
    };
    // SAFETY: we are on the system stack, and a thread was running, not the handler.
    unsafe { handler::run(tell) }
}

fn print(task: &'static Task, overflow: &Overflow) {
    let Overflow {
        cause,
        requested,
        depth,
        site,
        ..
    } = *overflow;
    report!(
        "{task} overflowed its stack at a depth of {depth} bytes, asking for {requested} more: {cause}"
    );
    tools::print_backtrace(task, site);
    if let Some(hint) = overflow.hint() {
        report!("note: {hint}");
    }
}
