//! The handler context, where a program's interrupt and overflow handlers run, and its closures
//! that stop the world.
//!
//! It is apart from the system context so that a handler is ordinary code: it may allocate, print,
//! grow its stack, and even panic or overflow, and the kernel goes on.

use core::fmt;

use stacklet::Overflow;

use crate::arch::frame::Frame;
use crate::arch::{apic, system};
use crate::platform::Kernel;
use crate::thread::JoinError;
use crate::thread::task::Task;
use crate::{cpu, eprintln, interrupt, sched, stack};

/// Entered from `interrupt.s`.
pub(crate) extern "C" fn on_interrupt(frame: &Frame) -> ! {
    apic::end_of_interrupt();
    if frame.vector == usize::from(apic::TIMER_VECTOR) {
        interrupt::run_handler(frame.rip);
    }
    finish()
}

/// Runs the overflow handler for the current thread, and then ends that thread.
///
/// # Safety
///
/// As for [`system::enter_handler`].
pub(crate) unsafe fn on_overflow(task: &'static Task, overflow: Overflow) -> ! {
    let Overflow { cause, depth, .. } = overflow;
    // A panic that finds no stack to report itself on is still a panic.
    let ending = task
        .failure
        .get()
        .unwrap_or(JoinError::Overflow { cause, depth });
    cpu::current().ending.set(Some(ending));
    cpu::current().overflow_site.set(Some(overflow.site));
    // SAFETY: the caller's promise.
    unsafe { system::enter_handler(move || stack::run_overflow_handler(task, &overflow)) }
}

/// Gives up on a handler that has panicked or overflowed.
pub(crate) fn abandon(what: fmt::Arguments<'_>) -> ! {
    let cpu = cpu::current();
    if cpu.ending.get().is_some() {
        eprintln!("the overflow handler {what}");
    } else if cpu.is_lent.get() {
        eprintln!("the closure that stopped the world {what}, so its thread ends");
        cpu.ending.set(Some(JoinError::Panic));
    } else {
        interrupt::set_handler(None);
        eprintln!("the interrupt handler {what}; it has been removed");
    }
    finish()
}

/// Leaves the handler context as it was at first, and goes on with what the handler was called for.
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
