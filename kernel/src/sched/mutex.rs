//! A mutex's state, and what happens to it under the scheduler's lock: waiting for it, handing it
//! on, and the end of its owner.
//!
//! A mutex is handed straight to its next waiter. If that one were only woken, it could be abandoned
//! before it had locked, and nobody would wake the rest.
//!
//! An owner keeps no list of its mutexes, since a forgotten guard would let one move away from under
//! it. A mutex with waiters cannot move, though: they have borrowed it. So its first waiter is filed
//! under the owner, and an owner that ends finds just those. With no waiters, the next locker finds
//! out for itself that the owner has ended.

use core::mem::offset_of;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{AcqRel, Relaxed, Release};

use intrusive_collections::UnsafeRef;

use super::wait::Waits;
use crate::machine::MAX_CPUS;
use crate::records::cpu::{self, Cpu};
use crate::records::task::{Kind, State, Task, WaitQueue};

// A mutex's word is its `Owner`, or 0, with these bits. Either sends both locking and unlocking here.
pub(crate) const HAS_WAITERS: usize = 1;
pub(crate) const POISONED: usize = 2;

#[repr(C)]
pub(crate) struct Lock {
    pub word: AtomicUsize,
    pub waiters: WaitQueue,
}

/// Who holds a mutex. For a thread it is the task's address, and the mutex has a reference to the
/// task: the next locker must be able to see whether it has ended.
///
/// A CPU's interrupt handler is abandoned like a thread, but its task is used again. So it goes by the
/// CPU's number and by how many handlers have failed there before.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Owner(usize);

impl Owner {
    const HANDLER: usize = 4;

    pub fn thread(task: &Task) -> Self {
        Self(task as *const Task as usize)
    }

    fn handler(cpu: &Cpu) -> Self {
        Self((cpu.failed_handlers.get() * MAX_CPUS + cpu.index()) << 3 | Self::HANDLER)
    }

    /// Who answers for the mutexes that `task` locks, which has just left for the system stack.
    pub fn for_caller(task: &Task) -> Self {
        let cpu = cpu::current();
        // A closure that stops the world takes its thread along if it fails, and may return a guard
        // to it. The thread of an overflow handler is about to end anyway.
        let works_for_thread = cpu.is_lent.get() || cpu.ending.get().is_some();
        match cpu.current.get() {
            Some(thread) if task.kind == Kind::Thread || works_for_thread => Self::thread(thread),
            _ => Self::handler(cpu),
        }
    }

    fn of(word: usize) -> Option<Self> {
        Some(Self(word & !(HAS_WAITERS | POISONED))).filter(|owner| owner.0 != 0)
    }

    fn task(self) -> Option<&'static Task> {
        // SAFETY: the thread is running, or a word has a reference to it. Callers keep that word from
        // changing: they own the mutex, have set `HAS_WAITERS` under the lock, or have it to themselves.
        (self.0 & Self::HANDLER == 0).then(|| unsafe { &*(self.0 as *const Task) })
    }

    fn has_ended(self) -> bool {
        match self.task() {
            Some(task) => task.state.get() == State::Ended,
            None => self != Self::handler(cpu::get((self.0 >> 3) % MAX_CPUS)),
        }
    }
}

impl Lock {
    /// Takes the mutex for `me` if it is free or its owner has ended. If not, returns that owner.
    pub fn acquire(&self, _lock: &mut Waits, me: Owner) -> Result<(), Owner> {
        let word = self.word.fetch_or(HAS_WAITERS, AcqRel);
        match Owner::of(word) {
            None => self.change_owner(Some(me), word & POISONED),
            Some(owner) if owner.has_ended() => self.change_owner(Some(me), POISONED),
            Some(owner) => return Err(owner),
        }
        Ok(())
    }

    /// The same, for a thread that will join the waiters if this fails.
    pub fn acquire_or_queue(&self, waits: &mut Waits, me: &'static Task) -> bool {
        let Err(owner) = self.acquire(waits, Owner::thread(me)) else {
            return true;
        };
        if waits.first_two(&self.waiters).0.is_none() {
            file(waits, me, owner);
        }
        false
    }

    /// Hands the mutex to its first waiter, or leaves it free.
    pub fn release(&self, waits: &mut Waits) {
        let mut flags = self.word.load(Relaxed) & POISONED;
        let (Some(next), behind) = waits.first_two(&self.waiters) else {
            return self.change_owner(None, flags);
        };
        // SAFETY: a first waiter has been filed.
        unsafe { waits.first_waiters.cursor_mut_from_ptr(next).remove() };
        if let Some(behind) = behind {
            file(waits, behind, Owner::thread(next));
            flags |= HAS_WAITERS;
        }
        self.change_owner(Some(Owner::thread(next)), flags);
        // This comes last: once awake, the new owner may unlock the mutex and free it.
        waits.wake_one(&self.waiters);
    }

    /// A mutex with no owner may be locked, unlocked and freed as soon as this has stored its word.
    fn change_owner(&self, new: Option<Owner>, flags: usize) {
        let old = Owner::of(self.word.load(Relaxed));
        new.and_then(Owner::task).inspect(|task| task.retain());
        let word = new.map_or(0, |owner| owner.0) | flags;
        self.word.store(word, Release);
        if let Some(task) = old.and_then(Owner::task) {
            // SAFETY: the word held this reference.
            unsafe { task.release() };
        }
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if let Some(task) = Owner::of(*self.word.get_mut()).and_then(Owner::task) {
            // SAFETY: the word held this reference.
            unsafe { task.release() };
        }
    }
}

/// Records that `first` is the first waiter of a mutex that `owner` has.
fn file(waits: &mut Waits, first: &'static Task, owner: Owner) {
    first.key.set(owner.0 as u64);
    // SAFETY: the thread stays blocked until `release` has taken it out.
    let first = unsafe { UnsafeRef::from_raw(first) };
    waits.first_waiters.insert(first);
}

/// Poisons and hands on each mutex of `owner` that has waiters.
#[inline]
pub(super) fn orphan(waits: &mut Waits, owner: Owner) {
    while let Some(first) = waits.first_waiters.find(&(owner.0 as u64)).get() {
        let queue = first.waiting_in.get();
        // SAFETY: the thread waits in a mutex's queue, and has borrowed that mutex.
        let lock = unsafe { &*queue.byte_sub(offset_of!(Lock, waiters)).cast::<Lock>() };
        lock.word.fetch_or(POISONED, Relaxed);
        lock.release(waits);
    }
}

/// Makes this CPU's interrupt handler count as an owner that has ended.
pub(crate) fn orphan_handler(waits: &mut Waits) {
    let cpu = cpu::current();
    orphan(waits, Owner::handler(cpu));
    cpu.failed_handlers.update(|count| count + 1);
}
