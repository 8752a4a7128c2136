//! Threads, much as in `std::thread`.
//!
//! A thread that panics or overflows its stack ends alone, and [`JoinHandle::join`] says why. It is
//! *abandoned*: its segments and alloca blocks come back, but no destructor runs, so what its frames
//! owned is leaked. That is why there are no scoped threads, and why a poisoned
//! [`Mutex`](crate::sync::Mutex) keeps its data to itself.

mod builder;
mod join;
pub mod raw;
pub(crate) mod task;
mod tls;

use core::fmt;
use core::mem::ManuallyDrop;
use core::time::Duration;

pub use builder::{Builder, SpawnError};
pub use join::{JoinError, JoinHandle};

use crate::arch::system;
use crate::sched;
use crate::sched::wait::WaitQueue;
use crate::time::Instant;
use task::{Reason, Task};

/// Starts a thread with the default settings.
///
/// # Panics
///
/// If there is no memory for it. [`Builder::spawn`] returns an error instead.
pub fn spawn<F, T>(f: F) -> JoinHandle<T>
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
{
    Builder::new().spawn(f).expect("failed to spawn a thread")
}

/// The calling thread. In a handler, this is a stand-in whose id is 0.
pub fn current() -> Thread {
    Thread::new(Task::running())
}

/// Lets the other threads of this CPU run.
pub fn yield_now() {
    system::switch(sched::yield_from);
}

/// Blocks for at least `duration`.
pub fn sleep(duration: Duration) {
    static SLEEPING: WaitQueue = WaitQueue::new();
    SLEEPING.wait_if(Reason::Sleep, Some(Instant::now() + duration), |_, _| true);
}

/// A handle to a thread, which may have ended.
pub struct Thread {
    /// Valid for as long as this handle's reference, whatever the lifetime says.
    pub(crate) task: &'static Task,
}

impl Thread {
    pub(crate) fn new(task: &'static Task) -> Self {
        task.retain();
        Self { task }
    }

    /// A handle that holds no reference, for code that may be abandoned.
    pub(crate) fn borrowed(task: &'static Task) -> ManuallyDrop<Self> {
        ManuallyDrop::new(Self { task })
    }

    /// A number that no other thread ever has. The main thread's is 1.
    pub fn id(&self) -> u64 {
        self.task.id
    }

    /// The name that the thread's [`Builder`] gave it.
    pub fn name(&self) -> Option<&str> {
        self.task.name.as_deref()
    }
}

impl Clone for Thread {
    fn clone(&self) -> Self {
        Self::new(self.task)
    }
}

impl Drop for Thread {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the reference is this handle's.
        unsafe { self.task.release() }
    }
}

impl fmt::Debug for Thread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self.task, f)
    }
}
