//! Mutexes, condition variables and channels, much as in `std::sync`.

mod condvar;
pub mod mpsc;
mod mutex;
pub mod raw;

pub use alloc::sync::{Arc, Weak};

pub use condvar::{Condvar, WaitTimeoutResult};
pub use mutex::{Mutex, MutexGuard, PoisonError, TryLockError};
