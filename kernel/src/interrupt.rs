//! The timer interrupt, which preempts threads and can call a handler of the program's.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use core::time::Duration;

use crate::arch::{apic, system};
use crate::sync::hook::Hook;
use crate::time;

static PERIOD: AtomicU64 = AtomicU64::new(2_000_000);
static HANDLER: Hook<fn(&Tick)> = Hook::new();

/// One timer interrupt.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Tick {
    /// The address of the instruction that it landed before.
    pub pc: usize,
}

/// Sets the time that a thread runs for before it is preempted. The default is 2 ms. The calling
/// CPU starts a new period at once, and the others at their next interrupt.
pub fn set_period(period: Duration) {
    PERIOD.store(time::nanoseconds(period), Relaxed);
    system::call(start_period);
}

/// Sets or removes a function that every CPU calls at each timer interrupt.
///
/// The handler is ordinary checked code on a stack that grows. It runs with interrupts off, and may
/// allocate, print, send and notify, but panics if it blocks. One that panics or overflows is
/// removed. Since a handler could wake a thread, no deadlock is reported while one is set.
pub fn set_handler(handler: Option<fn(&Tick)>) {
    HANDLER.set(handler);
}

pub(crate) fn has_handler() -> bool {
    HANDLER.get().is_some()
}

pub(crate) fn run_handler(pc: usize) {
    if let Some(handler) = HANDLER.get() {
        handler(&Tick { pc });
    }
}

pub(crate) fn period() -> u64 {
    PERIOD.load(Relaxed)
}

pub(crate) fn start_period() {
    apic::set_timer(period());
}
