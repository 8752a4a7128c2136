//! Stopping all other CPUs for a moment.
//!
//! CPUs that want to do so take tickets, and are served in order. A *round* lasts until no ticket is
//! left, and for all that time the other CPUs stay paused. If they were let go between two stops, the
//! interrupt for the second would catch them before their threads had run one instruction. A thread
//! that stops the world in a loop would then keep all others from even asking for a turn. For the
//! same reason, the world runs for a moment between two rounds.

use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};

use crate::machine::{apic, clock, doze};
use crate::records::cpu;

/// The least time between two rounds, in nanoseconds.
const BREAK: u64 = 100_000;
const NOBODY: usize = usize::MAX;

static NEXT_TICKET: AtomicU64 = AtomicU64::new(0);
static SERVING: AtomicU64 = AtomicU64::new(0);
/// How many CPUs are paused or have a ticket.
static STILL: AtomicUsize = AtomicUsize::new(0);
/// The CPU that has stopped the others.
static STOPPER: AtomicUsize = AtomicUsize::new(NOBODY);
/// A bit for each CPU that is in [`wait_until`].
static WAITING: AtomicUsize = AtomicUsize::new(0);
/// When the break after the last round is over.
static NEXT_ROUND: AtomicU64 = AtomicU64::new(0);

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
    let (me, cpus) = (cpu::current().index(), cpu::all().len());
    if cpus == 1 || STOPPER.load(SeqCst) == me {
        return false;
    }
    // A CPU that has yet to leave the last round would be counted as having joined this one. Once a
    // round is on, it cannot end without us.
    wait_until(|| is_round_on() || STILL.load(SeqCst) == 0);
    while !is_round_on() && clock::now() < NEXT_ROUND.load(SeqCst) {
        // Spinning could take the host's core from the very CPU that the break is for.
        apic::set_timer(BREAK);
        doze::until_interrupt();
    }
    let ticket = NEXT_TICKET.fetch_add(1, SeqCst);
    STILL.fetch_add(1, SeqCst);
    apic::wake_others();
    wait_until(|| SERVING.load(SeqCst) == ticket && STILL.load(SeqCst) == cpus);
    STOPPER.store(me, SeqCst);
    true
}

/// The second half of [`stop`]. It does nothing unless this CPU has stopped the others.
pub(crate) fn resume() {
    let me = cpu::current().index();
    if STOPPER.load(SeqCst) != me {
        return;
    }
    STOPPER.store(NOBODY, SeqCst);
    STILL.fetch_sub(1, SeqCst);
    SERVING.fetch_add(1, SeqCst);
    wake_waiting();
    // While it waited, this CPU may have swallowed its timer's interrupt, or the next stopper's.
    apic::wake(me);
}

/// Called after an interrupt, with no lock held.
pub(super) fn pause_if_asked() {
    if !is_round_on() {
        return;
    }
    if STILL.fetch_add(1, SeqCst) + 1 == cpu::all().len() {
        wake_waiting();
    }
    wait_until(|| !is_round_on());
    NEXT_ROUND.store(clock::now() + BREAK, SeqCst);
    if STILL.fetch_sub(1, SeqCst) == 1 {
        wake_waiting();
    }
}

fn is_round_on() -> bool {
    SERVING.load(SeqCst) != NEXT_TICKET.load(SeqCst)
}

/// Halts until `is_done`. Whoever makes that true calls [`wake_waiting`], or wakes all CPUs.
fn wait_until(is_done: impl Fn() -> bool) {
    let bit = 1 << cpu::current().index();
    WAITING.fetch_or(bit, SeqCst);
    while !is_done() {
        doze::until_interrupt();
    }
    WAITING.fetch_and(!bit, SeqCst);
    // Code may have been patched meanwhile, and this makes the CPU fetch it afresh.
    core::arch::x86_64::__cpuid(0);
    // And guarded segments may have lost their pages.
    x86_64::instructions::tlb::flush_all();
}

fn wake_waiting() {
    let waiting = WAITING.load(SeqCst);
    let is_waiting = |index: &usize| waiting & 1 << index != 0;
    (0..cpu::all().len())
        .filter(is_waiting)
        .for_each(apic::wake);
}
