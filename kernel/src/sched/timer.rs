//! The period of the timer interrupt, and the handler that a program may hang on it.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::machine::apic;
use crate::records::hook::Hook;

/// In nanoseconds.
pub(crate) static PERIOD: AtomicU64 = AtomicU64::new(2_000_000);
pub(crate) static HANDLER: Hook<fn(&Tick)> = Hook::new();

/// One timer interrupt.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Tick {
    /// The address of the instruction that it landed before.
    pub pc: usize,
}

pub(super) fn has_handler() -> bool {
    HANDLER.get().is_some()
}

pub(super) fn period() -> u64 {
    PERIOD.load(Relaxed)
}

pub(crate) fn start_period() {
    apic::set_timer(period());
}
