//! The period of the timer interrupt, and the handler that a program may hang on it.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use spin::mutex::SpinMutex;

use crate::machine::apic;
use crate::records::cpu::{self, Cpu};
use crate::records::system;

/// In nanoseconds.
static PERIOD: AtomicU64 = AtomicU64::new(2_000_000);

/// A period starts before the kernel has returned to the thread. In one much shorter than this, the
/// thread may not run one instruction, and the program would hang.
const SHORTEST: u64 = 10_000;
/// A handler may still use a shorter one, to follow a thread instruction by instruction. It loses
/// that when so many interrupts in a row have found their thread where the last had left it.
const MOST_STALLS: u8 = 8;

struct Handler {
    function: Option<fn(&Tick)>,
    /// How many CPUs are in a handler, which may have been removed meanwhile.
    calls: usize,
}

static HANDLER: SpinMutex<Handler> = SpinMutex::new(Handler {
    function: None,
    calls: 0,
});

/// One timer interrupt.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Tick {
    /// The address of the instruction that it landed before.
    pub pc: usize,
}

pub(crate) fn set_handler(function: Option<fn(&Tick)>) {
    HANDLER.lock().function = function;
}

/// Calls the handler, if there is one. The caller is the handler task.
pub(crate) fn call_handler(tick: Tick) {
    let function = system::call(|| {
        let mut handler = HANDLER.lock();
        handler.calls += usize::from(handler.function.is_some());
        handler.function
    });
    if let Some(function) = function {
        function(&tick);
        system::call(|| HANDLER.lock().calls -= 1);
    }
}

/// Removes a handler whose call will not return.
pub(crate) fn abandon_handler() {
    let mut handler = HANDLER.lock();
    handler.function = None;
    handler.calls -= 1;
}

/// Whether a handler may yet wake a thread.
pub(super) fn has_handler() -> bool {
    let handler = HANDLER.lock();
    handler.function.is_some() || handler.calls != 0
}

/// The period for a CPU that has no thread.
pub(super) fn idle_period() -> u64 {
    PERIOD.load(Relaxed).max(SHORTEST)
}

pub(crate) fn set_period(nanoseconds: u64) {
    PERIOD.store(nanoseconds, Relaxed);
    // If a short period ran out within the interrupt's handler, the next call would follow at once.
    if !cpu::current().interrupted.get() {
        start_period();
    }
}

pub(crate) fn start_period() {
    apic::set_timer(PERIOD.load(Relaxed));
}

/// Starts a period on the way back from an interrupt, which found a thread at `pc`.
pub(super) fn start_next_period(cpu: &Cpu, pc: usize) {
    if PERIOD.load(Relaxed) < SHORTEST {
        let has_stalled = cpu.resumed_at.replace(cpu.interrupted_pc()) == pc;
        let stalls = if has_stalled { cpu.stalls.get() + 1 } else { 0 };
        cpu.stalls.set(stalls % MOST_STALLS);
        if stalls == MOST_STALLS {
            PERIOD.fetch_max(SHORTEST, Relaxed);
        } else if !has_handler() {
            return apic::set_timer(SHORTEST);
        }
    }
    start_period();
}
