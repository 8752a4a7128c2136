//! A condition variable for [`Mutex`](super::Mutex).

use core::fmt;
use core::time::Duration;

use super::raw::RawCondvar;
use super::{MutexGuard, PoisonError};
use crate::api::time::Instant;

/// Lets threads wait for a change in what a mutex guards.
#[derive(Default)]
pub struct Condvar(RawCondvar);

/// How [`Condvar::wait_timeout`] ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WaitTimeoutResult(bool);

impl WaitTimeoutResult {
    /// Whether the time ran out before a notification came.
    pub fn timed_out(self) -> bool {
        self.0
    }
}

impl Condvar {
    /// One with no waiters.
    pub const fn new() -> Self {
        Self(RawCondvar::new())
    }

    /// Unlocks the mutex and blocks until notified, then locks it again.
    #[inline]
    pub fn wait<'a, T>(&self, guard: MutexGuard<'a, T>) -> Result<MutexGuard<'a, T>, PoisonError> {
        Ok(self.wait_until(guard, None)?.0)
    }

    /// Waits for as long as `condition` holds.
    #[inline]
    pub fn wait_while<'a, T>(
        &self,
        mut guard: MutexGuard<'a, T>,
        mut condition: impl FnMut(&mut T) -> bool,
    ) -> Result<MutexGuard<'a, T>, PoisonError> {
        while condition(&mut guard) {
            guard = self.wait(guard)?;
        }
        Ok(guard)
    }

    /// Like [`wait`](Self::wait), but gives up after `timeout`.
    pub fn wait_timeout<'a, T>(
        &self,
        guard: MutexGuard<'a, T>,
        timeout: Duration,
    ) -> Result<(MutexGuard<'a, T>, WaitTimeoutResult), PoisonError> {
        self.wait_until(guard, Some(Instant::now() + timeout))
    }

    #[inline]
    fn wait_until<'a, T>(
        &self,
        guard: MutexGuard<'a, T>,
        deadline: Option<Instant>,
    ) -> Result<(MutexGuard<'a, T>, WaitTimeoutResult), PoisonError> {
        let (mutex, raw) = guard.into_parts();
        // SAFETY: the guard held the lock, and is gone.
        let was_notified = unsafe { self.0.wait(raw, deadline) };
        Ok((mutex.guard()?, WaitTimeoutResult(!was_notified)))
    }

    /// Wakes the thread that has waited longest.
    pub fn notify_one(&self) {
        self.0.notify_one();
    }

    /// Wakes all waiting threads.
    pub fn notify_all(&self) {
        self.0.notify_all();
    }
}

impl fmt::Debug for Condvar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Condvar").finish_non_exhaustive()
    }
}
