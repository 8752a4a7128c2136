//! Who may keep spares.
//!
//! A million blocked threads must not hold a spare each, so a thread gives them up when it blocks.
//! But a server that is woken, splits and blocks again would then allocate on every turn: the hot
//! split once more, across a wait. So a thread that comes back for its spares becomes a *keeper*,
//! until the next sweep a few timer ticks later.

use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

use super::{preempt, wait, world};
use crate::records::cpu;
use crate::records::task::{Reason, State, Task};
use crate::stacks::platform::Kernel;

const MOST_KEEPERS: usize = 2048;
const TICKS_TO_SWEEP: u8 = 8;

/// The threads that have blocked with a spare since the last sweep. The scheduler's lock guards it.
pub(super) struct Keepers {
    tasks: [Option<&'static Task>; MOST_KEEPERS],
    count: usize,
}

impl Keepers {
    pub const fn new() -> Self {
        Self {
            tasks: [None; _],
            count: 0,
        }
    }

    /// For a thread that is suspended, and about to block.
    #[inline]
    pub fn at_wait(&mut self, task: &'static Task, reason: Reason) {
        // Programs count on a sleep to give their spares back, and it costs far more than they do.
        let is_brief = !matches!(reason, Reason::Sleep | Reason::Join);
        if !task.tcb.stack.has_spare() || (is_brief && task.is_keeper.get()) {
            return;
        }
        if let Some(place) = self.tasks.get_mut(self.count).filter(|_| is_brief) {
            *place = Some(task);
            self.count += 1;
            task.is_keeper.set(true);
        }
        // SAFETY: the thread is suspended in a call.
        unsafe { task.tcb.stack.drop_spares::<Kernel>() };
    }

    /// Takes the spares of keepers that are blocked, and forgets them all. That must happen before
    /// any of them is freed.
    pub fn sweep(&mut self) {
        for task in self.tasks[..core::mem::take(&mut self.count)]
            .iter()
            .flatten()
        {
            task.is_keeper.set(false);
            if let State::Blocked(_) = task.state.get() {
                // SAFETY: the thread is suspended in a call, and the lock keeps it so.
                unsafe { task.tcb.stack.drop_spares::<Kernel>() };
            }
        }
    }
}

pub(super) fn at_tick() {
    static TICKS: AtomicU8 = AtomicU8::new(0);
    if TICKS.fetch_add(1, Relaxed).is_multiple_of(TICKS_TO_SWEEP) {
        wait::lock().keepers.sweep();
    }
}

/// Runs `f` with the world stopped, and with every spare back in the heap.
pub(crate) fn without_spares<R>(f: impl FnOnce() -> R) -> R {
    world::stop(|| {
        wait::lock().keepers.sweep();
        for cpu in cpu::all() {
            let ready = cpu.ready.tasks.lock();
            ready.iter().chain(cpu.current.get()).for_each(drop_spares);
        }
        f()
    })
}

/// The world is stopped.
fn drop_spares(task: &Task) {
    // SAFETY: the world is stopped.
    let pc = unsafe { preempt::registers_of(task).map(|registers| registers.as_ref().rip) };
    // In `__morestack` a thread may have found a spare and not yet stepped on it.
    if !pc.is_some_and(stacklet::is_switching) {
        // SAFETY: the thread is stopped, and not between segments.
        unsafe { task.tcb.stack.drop_spares::<Kernel>() };
    }
}
