//! The timer interrupt, which preempts threads and can call a handler of the program's.

use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;

use super::time;
use crate::records::system;
use crate::sched::timer;
pub use crate::sched::timer::Tick;

/// Sets the time that a thread runs for before it is preempted. The default is 2 ms. The calling
/// CPU starts a new period at once, and the others at their next interrupt.
pub fn set_period(period: Duration) {
    timer::PERIOD.store(time::nanoseconds(period), Relaxed);
    system::call(timer::start_period);
}

/// Sets or removes a function that every CPU calls at each timer interrupt.
///
/// The handler is ordinary checked code on a stack that grows. It runs with interrupts off, and may
/// allocate, print, send and notify, but panics if it blocks. One that panics or overflows is
/// removed. Since a handler could wake a thread, no deadlock is reported while one is set.
pub fn set_handler(handler: Option<fn(&Tick)>) {
    timer::HANDLER.set(handler);
}
