//! Stopping all other CPUs for a moment.

use core::hint::spin_loop;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use crate::machine::apic;
use crate::records::cpu;

const NOBODY: usize = usize::MAX;

/// The CPU whose turn it is to stop the others.
static STOPPER: AtomicUsize = AtomicUsize::new(NOBODY);
static STOP: AtomicBool = AtomicBool::new(false);
static PAUSED: AtomicUsize = AtomicUsize::new(0);

/// Runs `f` while every other CPU waits with no lock held: after an interrupt, or here for its own
/// turn. The caller is on the system stack and holds no lock. Calls may nest.
pub(crate) fn stop<R>(f: impl FnOnce() -> R) -> R {
    let stopped_here = begin();
    let result = f();
    if stopped_here {
        resume();
    }
    result
}

/// The first half of [`stop`]. Returns false if the world was stopped already, or has one CPU.
pub(crate) fn begin() -> bool {
    let (me, others) = (cpu::current().index(), cpu::all().len() - 1);
    if others == 0 || STOPPER.load(SeqCst) == me {
        return false;
    }
    while STOPPER
        .compare_exchange(NOBODY, me, SeqCst, SeqCst)
        .is_err()
    {
        // Interrupts are off, so the stopper's interrupt cannot reach us. It would wait for ever.
        pause_if_asked();
        spin_loop();
    }
    STOP.store(true, SeqCst);
    apic::wake_others();
    while PAUSED.load(SeqCst) != others {
        spin_loop();
    }
    true
}

/// The second half of [`stop`]. It does nothing unless this CPU has stopped the others.
pub(crate) fn resume() {
    if STOPPER.load(SeqCst) != cpu::current().index() {
        return;
    }
    STOP.store(false, SeqCst);
    // The next stopper would count a CPU that has not left this pause as having joined its own.
    while PAUSED.load(SeqCst) != 0 {
        spin_loop();
    }
    STOPPER.store(NOBODY, SeqCst);
}

pub(super) fn pause_if_asked() {
    if STOP.load(SeqCst) {
        PAUSED.fetch_add(1, SeqCst);
        while STOP.load(SeqCst) {
            spin_loop();
        }
        // Code may have been patched meanwhile, and this makes the CPU fetch it afresh.
        core::arch::x86_64::__cpuid(0);
        PAUSED.fetch_sub(1, SeqCst);
    }
}
