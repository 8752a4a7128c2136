//! A mutex and a condition variable that guard no data, for C libraries and other locks. All zero
//! bytes is a new one of either.
//!
//! A thread can be abandoned at any call. So each step here that must not be left half done is
//! either one atomic instruction, or happens on the system stack.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::api::time::Instant;
use crate::records::task::{Kind, Reason, Task, WaitQueue};
use crate::sched::mutex::{HAS_WAITERS, Lock, Owner, POISONED};
use crate::sched::wait;

/// A fair lock of two words. If its owner ends, the next thread gets it, and it is poisoned.
#[repr(transparent)]
pub struct RawMutex(Lock);

fn address(task: &Task) -> usize {
    task as *const Task as usize
}

impl RawMutex {
    /// An unlocked mutex.
    pub const fn new() -> Self {
        Self(Lock {
            word: AtomicUsize::new(0),
            waiters: WaitQueue::new(),
        })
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
        self.try_lock_fast() || self.try_lock_slow()
    }

    /// Whether a thread has ever ended while it owned the mutex. Ask with the mutex locked.
    #[inline]
    pub fn is_poisoned(&self) -> bool {
        self.0.word.load(Relaxed) & POISONED != 0
    }

    /// Hands the mutex to its first waiter, if any.
    ///
    /// # Safety
    ///
    /// The mutex is locked, and its owner is done with what it guards.
    #[inline]
    pub unsafe fn unlock(&self) {
        let (me, word) = (Task::running(), &self.0.word);
        match word.compare_exchange(address(me), 0, Release, Relaxed) {
            // It was the word's reference, and is not the last: a running thread has its own.
            Ok(_) => _ = me.references.fetch_sub(1, Relaxed),
            Err(_) => wait::with_lock(|waits| self.0.release(waits)),
        }
    }

    #[inline(always)]
    fn try_lock_fast(&self) -> bool {
        let (me, word) = (Task::running(), &self.0.word);
        if me.kind != Kind::Thread {
            return false;
        }
        // Unless the optimiser inlines both steps, the thread can overflow between them. In this order
        // that leaks its task. In the other, the word would name a task that gets freed.
        me.retain();
        let exchange = word.compare_exchange(0, address(me), Acquire, Relaxed);
        if exchange.is_err() {
            me.references.fetch_sub(1, Relaxed);
        }
        exchange.is_ok()
    }

    fn try_lock_slow(&self) -> bool {
        let me = Task::running();
        wait::with_lock(|waits| self.0.acquire(waits, Owner::for_caller(me)).is_ok())
    }

    #[cold]
    fn lock_slow(&self) {
        // A handler cannot block, but may have a mutex that is free.
        if Task::running().kind == Kind::Thread || !self.try_lock_slow() {
            let Lock { waiters, .. } = &self.0;
            waiters.wait_if(Reason::Mutex, None, move |waits, me| {
                !self.0.acquire_or_queue(waits, me)
            });
        }
    }

    /// Whether what the mutex guards may be half changed: it is poisoned, or still locked.
    pub(super) fn is_suspect(&mut self) -> bool {
        *self.0.word.get_mut() & !HAS_WAITERS != 0
    }
}

impl Default for RawMutex {
    fn default() -> Self {
        Self::new()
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
                    mutex.0.release(waits);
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
