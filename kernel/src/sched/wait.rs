//! Blocking and waking.
//!
//! If a thread tested its condition and went to sleep in two steps, a wake-up in between would be
//! lost. So one lock guards every wait queue, the sleepers and the list of threads. That also makes
//! a deadlock simply a count of zero.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use intrusive_collections::{KeyAdapter, RBTree, RBTreeLink, UnsafeRef, intrusive_adapter};
use spin::mutex::{SpinMutex, SpinMutexGuard};

use super::spares::Keepers;
use super::{make_ready, next, timer, world};
use crate::machine::clock;
use crate::machine::console::report;
use crate::machine::host::{self, ABORTED};
use crate::records::cpu;
use crate::records::system::{self, Next};
use crate::records::task::{Queue, Reason, State, Task, Threads, WaitQueue};
use crate::stacks::habits;
use crate::stacks::platform::Kernel;
use crate::upcalls::tools;

intrusive_adapter!(pub(super) ByKey = UnsafeRef<Task>: Task { tree_link => RBTreeLink });

impl KeyAdapter<'_> for ByKey {
    type Key = u64;

    fn get_key(&self, task: &Task) -> u64 {
        task.key.get()
    }
}

/// What the lock guards, besides the wait queues.
pub(crate) struct Waits {
    /// All threads that have not ended.
    pub threads: Threads,
    pub live: usize,
    /// How many of those are not blocked.
    awake: usize,
    sleepers: RBTree<ByKey>,
    /// The first waiter of each mutex that has any. See `mutex.rs`.
    pub(super) first_waiters: RBTree<ByKey>,
    pub(super) keepers: Keepers,
}

static WAITS: SpinMutex<Waits> = SpinMutex::new(Waits {
    threads: Threads::new(),
    live: 0,
    awake: 0,
    sleepers: RBTree::new(ByKey::NEW),
    first_waiters: RBTree::new(ByKey::NEW),
    keepers: Keepers::new(),
});

const NEVER: u64 = u64::MAX;
/// No later than the first sleeper's deadline, so that a tick need not take the lock.
static NEXT_DEADLINE: AtomicU64 = AtomicU64::new(NEVER);

impl WaitQueue {
    /// Blocks the running thread if `should_wait` says so, which runs under the lock. Returns false
    /// if the wait ended at its `deadline` on the clock.
    #[inline]
    pub fn wait_if(
        &self,
        reason: Reason,
        deadline: Option<u64>,
        should_wait: impl FnOnce(&mut Waits, &'static Task) -> bool,
    ) -> bool {
        system::suspend(reason != Reason::Mutex, move |task| {
            task.timed_out.set(false);
            let mut waits = lock();
            if !should_wait(&mut waits, task) {
                return Some(task);
            }
            waits.block(task, self, reason, deadline);
            carry_on(waits)
        });
        !Task::running().timed_out.get()
    }
}

/// Takes the lock. The caller is on the system stack.
#[inline]
pub(crate) fn lock() -> SpinMutexGuard<'static, Waits> {
    WAITS.lock()
}

/// Runs `f` under the lock, from any context.
#[inline]
pub(crate) fn with_lock<R>(f: impl FnOnce(&mut Waits) -> R) -> R {
    system::call(|| f(&mut lock()))
}

impl Waits {
    fn queue<'a>(&'a mut self, queue: &'a WaitQueue) -> &'a mut Queue {
        // SAFETY: `self` is the lock, and is borrowed for as long.
        unsafe { &mut *queue.0.get() }
    }

    /// Lets a new thread run.
    pub fn admit(&mut self, task: &'static Task) {
        // SAFETY: the thread is new, and `retire` takes it out before it is freed.
        unsafe { self.threads.push_back(task) };
        self.live += 1;
        self.awake += 1;
        make_ready(task);
    }

    /// Forgets the running thread.
    pub(super) fn retire(&mut self, task: &Task) {
        // SAFETY: `admit` put it there.
        unsafe { self.threads.remove(task) };
        if task.is_keeper.get() {
            self.keepers.sweep();
        }
        self.live -= 1;
        self.awake -= 1;
        task.state.set(State::Ended);
    }

    fn block(
        &mut self,
        task: &'static Task,
        queue: &WaitQueue,
        reason: Reason,
        deadline: Option<u64>,
    ) {
        habits::at_wait(task);
        self.keepers.at_wait(task, reason);
        // SAFETY: the thread is suspended in a call. It stays valid until it is woken, and so does
        // the queue, which it has borrowed.
        unsafe {
            self.queue(queue).push_back(task);
            if let Some(deadline) = deadline {
                task.key.set(deadline);
                self.sleepers.insert(UnsafeRef::from_raw(task));
                NEXT_DEADLINE.fetch_min(deadline, Relaxed);
            }
        }
        task.waiting_in.set(queue);
        task.state.set(State::Blocked(reason));
        self.awake -= 1;
    }

    fn wake(&mut self, task: &'static Task) {
        // SAFETY: `block` put it in that queue, and among the sleepers if it is linked there.
        unsafe {
            self.queue(&*task.waiting_in.get()).remove(task);
            if task.tree_link.is_linked() {
                self.sleepers.cursor_mut_from_ptr(task).remove();
            }
        }
        self.awake += 1;
        make_ready(task);
    }

    pub(super) fn first_two(&mut self, queue: &WaitQueue) -> (Next, Next) {
        let mut waiters = self.queue(queue).iter();
        (waiters.next(), waiters.next())
    }

    /// Returns whether there was a waiter.
    pub fn wake_one(&mut self, queue: &WaitQueue) -> bool {
        let first = self.queue(queue).front();
        first.inspect(|task| self.wake(task)).is_some()
    }

    pub fn wake_all(&mut self, queue: &WaitQueue) {
        while self.wake_one(queue) {}
    }

    fn report_deadlock(&self) {
        const SHOWN: usize = 10;
        report!("deadlock: all threads are blocked, and nothing can wake them");
        for task in self.threads.iter().take(SHOWN) {
            if let State::Blocked(reason) = task.state.get() {
                report!("  {task} waits for {}", reason.what());
            }
        }
        if self.live > SHOWN {
            report!("  and {} more", self.live - SHOWN);
        }
    }
}

/// Gives up the lock and finds the CPU other work, when it has no thread that can run.
pub(super) fn carry_on(mut waits: SpinMutexGuard<'_, Waits>) -> Next {
    if waits.awake == 0 && waits.live != 0 && waits.sleepers.is_empty() && !timer::has_handler() {
        waits.report_deadlock();
        // Or another idle CPU would report it too.
        waits.awake = 1;
        drop(waits);
        give_up(ABORTED);
    }
    drop(waits);
    next()
}

/// Shuts down from a CPU whose current thread is no longer its own.
pub(super) fn give_up(status: u8) -> ! {
    cpu::current().current.set(None);
    shut_down(status)
}

/// Ends all threads and the machine. The caller holds no lock.
pub(crate) fn shut_down(status: u8) -> ! {
    world::stop(|| {
        // Whatever is live after this belongs to no thread, and is a leak.
        for task in lock().threads.iter() {
            // SAFETY: no thread will run again.
            unsafe { task.tcb.stack.release::<Kernel>() };
            tools::stack_released(task);
        }
        host::power_off(status)
    })
}

pub(super) fn next_deadline() -> Option<u64> {
    Some(NEXT_DEADLINE.load(Relaxed)).filter(|&deadline| deadline != NEVER)
}

pub(super) fn wake_sleepers() {
    let Some(now) =
        next_deadline().and_then(|first| Some(clock::now()).filter(|&now| first <= now))
    else {
        return;
    };
    let mut waits = lock();
    let next = loop {
        let Some(task) = waits.sleepers.front().get() else {
            break NEVER;
        };
        if task.key.get() > now {
            break task.key.get();
        }
        // SAFETY: a thread lives until it has run to its end.
        let task = unsafe { &*core::ptr::from_ref(task) };
        task.timed_out.set(true);
        waits.wake(task);
    };
    NEXT_DEADLINE.store(next, Relaxed);
}
