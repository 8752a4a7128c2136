//! A mutex and a condition variable that guard no data, for C libraries and other locks. All zero
//! bytes is a new one of either.
//!
//! A thread can be abandoned at any call. So each step here that must not be left half done is
//! either one atomic instruction, or happens on the system stack.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use crate::api::time::Instant;
use crate::records::task::{Reason, State, Task, WaitQueue};
use crate::sched::wait::{self, Waits};

// A mutex's word is the address of its owner, or 0, with these bits. Either sends both locking and
// unlocking to the slow path.
const HAS_WAITERS: usize = 1;
const POISONED: usize = 2;
const FLAGS: usize = HAS_WAITERS | POISONED;

/// A fair lock of two words. If its owner ends, the next thread gets it, and it is poisoned.
#[repr(C)]
pub struct RawMutex {
    word: AtomicUsize,
    waiters: WaitQueue,
}

fn owner_of(word: usize) -> Option<&'static Task> {
    // SAFETY: the word holds a reference to its owner. Callers keep the word from changing: they
    // are the owner, or have set `HAS_WAITERS` under the lock, or have the mutex to themselves.
    unsafe { ((word & !FLAGS) as *const Task).as_ref() }
}

fn address(task: &Task) -> usize {
    task as *const Task as usize
}

impl RawMutex {
    /// An unlocked mutex.
    pub const fn new() -> Self {
        Self {
            word: AtomicUsize::new(0),
            waiters: WaitQueue::new(),
        }
    }

    /// Blocks until the caller owns the mutex. A thread that locks it twice waits for itself.
    #[inline]
    pub fn lock(&self) {
        if !self.try_lock_fast() {
            self.lock_slow();
        }
    }

    /// Locks the mutex if that needs no waiting, and returns whether it did.
    #[inline]
    pub fn try_lock(&self) -> bool {
        let me = Task::running();
        self.try_lock_fast() || wait::with_lock(|_| self.acquire(me))
    }

    /// Whether a thread has ever ended while it owned the mutex. Ask with the mutex locked.
    #[inline]
    pub fn is_poisoned(&self) -> bool {
        self.word.load(Relaxed) & POISONED != 0
    }

    /// Hands the mutex to its first waiter, if any.
    ///
    /// # Safety
    ///
    /// The mutex is locked, and its owner is done with what it guards.
    #[inline]
    pub unsafe fn unlock(&self) {
        let me = Task::running();
        if self
            .word
            .compare_exchange(address(me), 0, Release, Relaxed)
            .is_ok()
        {
            // SAFETY: the word held this reference.
            unsafe { me.release_for_mutex() };
        } else {
            wait::with_lock(|waits| self.release(waits));
        }
    }

    #[inline(always)]
    fn try_lock_fast(&self) -> bool {
        let me = Task::running();
        let is_locked = self
            .word
            .compare_exchange(0, address(me), Acquire, Relaxed)
            .is_ok();
        if is_locked {
            me.retain_for_mutex();
        }
        is_locked
    }

    #[cold]
    fn lock_slow(&self) {
        // The wait is cut short when some owner of a mutex has ended. Otherwise we own this one.
        while !self
            .waiters
            .wait_if(Reason::Mutex, None, |_, me| !self.acquire(me))
        {}
    }

    /// Takes the mutex for `me` if it is free or its owner has ended. Runs under the lock.
    fn acquire(&self, me: &Task) -> bool {
        let word = self.word.fetch_or(HAS_WAITERS, AcqRel);
        let mut flags = word & FLAGS;
        if let Some(owner) = owner_of(word) {
            if owner.state.get() != State::Ended {
                return false;
            }
            flags |= POISONED;
            // SAFETY: the word held this reference, and is overwritten below.
            unsafe { owner.release_for_mutex() };
        }
        me.retain_for_mutex();
        self.word.store(address(me) | flags, Release);
        true
    }

    /// Passes the mutex straight to the next waiter. If that one were only woken, it could be
    /// abandoned before it had locked, and nobody would wake the rest.
    fn release(&self, waits: &mut Waits) {
        let word = self.word.load(Relaxed);
        let mut next_word = word & POISONED;
        if let Some((next, has_more)) = waits.first(&self.waiters) {
            next.retain_for_mutex();
            next_word |= address(next) | if has_more { HAS_WAITERS } else { 0 };
            self.word.store(next_word, Release);
            waits.wake_one(&self.waiters);
        } else {
            // The mutex may be locked, unlocked and freed as soon as this is stored.
            self.word.store(next_word, Release);
        }
        if let Some(owner) = owner_of(word) {
            // SAFETY: the word held this reference.
            unsafe { owner.release_for_mutex() };
        }
    }

    /// Whether what the mutex guards may be half changed: it is poisoned, or still locked.
    pub(super) fn is_suspect(&mut self) -> bool {
        *self.word.get_mut() & !HAS_WAITERS != 0
    }
}

impl Default for RawMutex {
    fn default() -> Self {
        Self::new()
    }
}

impl Drop for RawMutex {
    fn drop(&mut self) {
        if let Some(owner) = owner_of(*self.word.get_mut()) {
            // SAFETY: the word held this reference.
            unsafe { owner.release_for_mutex() };
        }
    }
}

/// A condition variable of one word.
#[repr(C)]
pub struct RawCondvar {
    waiters: WaitQueue,
}

impl RawCondvar {
    /// One with no waiters.
    pub const fn new() -> Self {
        Self {
            waiters: WaitQueue::new(),
        }
    }

    /// Unlocks `mutex` and blocks in one step, until a notification or `deadline`, and then locks it
    /// again. Returns false if the deadline came first.
    ///
    /// # Safety
    ///
    /// As for [`RawMutex::unlock`].
    #[inline]
    pub unsafe fn wait(&self, mutex: &RawMutex, deadline: Option<Instant>) -> bool {
        let was_notified =
            self.waiters
                .wait_if(Reason::Condvar, deadline.map(|it| it.0), move |waits, _| {
                    mutex.release(waits);
                    true
                });
        mutex.lock();
        was_notified
    }

    /// Wakes the thread that has waited longest.
    pub fn notify_one(&self) {
        wait::with_lock(|waits| waits.wake_one(&self.waiters));
    }

    /// Wakes all waiting threads.
    pub fn notify_all(&self) {
        wait::with_lock(|waits| waits.wake_all(&self.waiters));
    }
}

impl Default for RawCondvar {
    fn default() -> Self {
        Self::new()
    }
}
