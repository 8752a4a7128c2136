//! Learns how deep the threads of each spawn site park.
//!
//! A thread that grows by doubling and then parks leaves up to half of its memory unused, and pays
//! for a header and a reserve in every segment. But threads that run the same code tend to park at
//! the same depth. So once two have agreed, the next gets exactly that room in one piece: at its
//! spawn, or at its first split if it was spawned too early for that.
//!
//! Each thread that agrees pays for one such guess, and one that disagrees cancels them all. So a
//! single deep thread teaches nothing, and wrong guesses never cost more than the deep threads did.

use core::sync::atomic::{AtomicU8, AtomicUsize, Ordering::Relaxed};

use stacklet::Settings;

use crate::records::task::Task;

/// Sites whose addresses hash alike share a place. Their threads disagree, and grow as usual.
const SITES: usize = 255;
/// Enough for every CPU to have a thread on its way down.
const MOST_GUESSES: u8 = 8;
/// A deeper stack wastes little as it is.
const DEEPEST: usize = 1 << 20;

/// It has no lock: if two CPUs race, a guess is lost or made twice.
struct Habit {
    /// Where the last thread parked.
    depth: AtomicUsize,
    guesses: AtomicU8,
}

/// `Task::habit` is an index, where 0 stands for none.
static HABITS: [Habit; SITES + 1] = [const {
    Habit {
        depth: AtomicUsize::new(0),
        guesses: AtomicU8::new(0),
    }
}; _];

/// How far beyond `depth` a thread is expected to park, if there is a guess left.
#[inline]
fn guess_beyond(habit: u8, depth: impl FnOnce() -> usize) -> usize {
    let habit = &HABITS[usize::from(habit)];
    let Some(left) = habit.guesses.load(Relaxed).checked_sub(1) else {
        return 0;
    };
    let beyond = habit.depth.load(Relaxed).saturating_sub(depth());
    if beyond > 0 {
        habit.guesses.store(left, Relaxed);
    }
    beyond
}

/// Enlarges the first segment of a thread that will run the code at `site`, and returns its habit.
#[inline]
pub(crate) fn at_spawn(site: usize, least_room: usize, settings: &mut Settings) -> u8 {
    let sizes = |it: &Settings| {
        (
            it.first_segment,
            it.min_segment,
            it.max_segment,
            it.check_only,
        )
    };
    // Sizes that the user has set stay as they are. And a guess must not use up a small budget.
    if sizes(settings) != sizes(&Settings::DEFAULT) || settings.budget < 8 * DEEPEST {
        return 0;
    }
    let habit = ((site / 16) % SITES + 1) as u8;
    settings.first_segment = settings.first_segment.max(least_room);
    settings.first_segment += guess_beyond(habit, || settings.first_segment);
    habit
}

/// How much deeper than `sp` a thread that is growing is likely to park.
pub(super) fn expected_room(task: &Task, sp: usize) -> usize {
    match task.habit.get() {
        0 => 0,
        habit => guess_beyond(habit, || task.tcb.stack.usage(sp).depth),
    }
}

/// Learns from a thread that has just been suspended. Only its first wait counts.
#[inline]
pub(crate) fn at_wait(task: &Task) {
    #[inline(never)]
    fn learn(task: &Task) {
        let depth = task.tcb.stack.usage(task.tcb.platform.saved_sp.get()).depth;
        let habit = &HABITS[usize::from(task.habit.take())];
        let last = habit.depth.load(Relaxed);
        if depth.abs_diff(last) <= depth / 8 && depth <= DEEPEST {
            // Of two that agree, the deeper has room for both.
            habit.depth.store(depth.max(last), Relaxed);
            habit
                .guesses
                .store(MOST_GUESSES.min(habit.guesses.load(Relaxed) + 1), Relaxed);
        } else {
            habit.guesses.store(0, Relaxed);
            habit.depth.store(depth.min(DEEPEST), Relaxed);
        }
    }
    if task.habit.get() != 0 {
        learn(task);
    }
}
