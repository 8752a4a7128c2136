//! The handler task, where a program's interrupt and overflow handlers run, and its closures that
//! stop the world.
//!
//! On the system stack such code could not grow, and its panic would be the kernel's. In a task of
//! its own it is ordinary code: it may allocate, print, recurse, and even panic or overflow, and the
//! kernel goes on.

use core::fmt;

use crate::machine::console::report;
use crate::records::failure::JoinError;
use crate::records::{cpu, system};
use crate::sched::{self, mutex, timer, wait};
use crate::stacks::platform::Kernel;

/// Abandons the system stack, and runs `f` as the handler task.
///
/// # Safety
///
/// As for [`system::enter_handler`].
pub(crate) unsafe fn run(f: impl FnOnce()) -> ! {
    // SAFETY: the caller's promise.
    unsafe {
        system::enter_handler(move || {
            f();
            finish()
        })
    }
}

/// Gives up on a handler that has panicked or overflowed.
pub(crate) fn abandon(what: fmt::Arguments<'_>) -> ! {
    let cpu = cpu::current();
    system::call(|| {
        if cpu.ending.get().is_some() {
            report!("the overflow handler {what}");
        } else if cpu.is_lent.get() {
            report!("the closure that stopped the world {what}, so its thread ends");
            cpu.ending.set(Some(JoinError::Panic));
        } else {
            report!("the interrupt handler {what}; it has been removed");
            // First, or another CPU could take the mutexes' waiters for a deadlock.
            mutex::orphan_handler(&mut wait::lock());
            timer::abandon_handler();
        }
    });
    finish()
}

/// Leaves the handler task as it was at first, and goes on with what the handler was called for.
pub(crate) fn finish() -> ! {
    system::leave(|| {
        let cpu = cpu::current();
        let handler = cpu.handler.task();
        // SAFETY: the handler's frames are done with.
        unsafe { handler.tcb.stack.release::<Kernel>() };
        handler.activate();
        handler.failure.set(None);
        sched::world::resume();
        cpu.overflow_site.set(None);
        let was_lent = cpu.is_lent.take();
        match cpu.ending.take() {
            Some(failure) => sched::end::end_current(Some(failure)),
            None if was_lent => cpu.current.get(),
            None => sched::preempt::after_interrupt(),
        }
    })
}
