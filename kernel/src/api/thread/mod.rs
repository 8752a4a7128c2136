//! Starting, joining and pausing threads.

mod builder;
pub(crate) mod join;

use core::time::Duration;

pub use builder::{Builder, SpawnError};
pub use join::JoinHandle;

pub use crate::records::failure::JoinError;
pub use crate::stacks::thread::Thread;

use super::time::Instant;
use crate::records::system;
use crate::records::task::{Reason, Task, WaitQueue};
use crate::sched;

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
    SLEEPING.wait_if(
        Reason::Sleep,
        Some((Instant::now() + duration).0),
        |_, _| true,
    );
}
