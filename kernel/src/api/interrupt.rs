//! The timer interrupt, which preempts threads and can call a handler of the program's.

use core::time::Duration;

use super::time;
use crate::records::system;
use crate::sched::timer;
pub use crate::sched::timer::Tick;

/// Sets the time that a thread runs for before it is preempted. The default is 2 ms. The calling
/// CPU starts a new period at once, and the others at their next interrupt.
///
/// Later periods last at least 10 µs. Only a handler can have shorter ones, and only for as long as
/// threads get somewhere in them.
pub fn set_period(period: Duration) {
    let nanoseconds = time::nanoseconds(period);
    system::call(move || timer::set_period(nanoseconds));
}

/// Sets or removes a function that every CPU calls at each timer interrupt.
///
/// The handler is ordinary checked code on a stack that grows. It runs with interrupts off, and may
/// allocate, print, send and notify, but panics if it blocks. One that panics or overflows is
/// removed, and the mutexes that it held are poisoned. Since a handler could wake a thread, no deadlock
/// is reported while one is set.
pub fn set_handler(handler: Option<fn(&Tick)>) {
    system::call(move || timer::set_handler(handler));
}
