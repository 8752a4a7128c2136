//! The lock on the library's own data.

use core::cell::UnsafeCell;
use core::ops::{Deref, DerefMut};
use stacklet_kernel::sync::raw::{RawCondvar, RawMutex};
use stacklet_kernel::time::Instant;

/// A mutex that outlives an abandoned holder, and ignores poison: one thread's overflow in `fgets`
/// must not take standard input from the rest. So the data has to be valid at every call that is
/// made under the lock. Integers and `Vec`s are, which trees and tables need not be.
///
/// All zero bytes is an unlocked lock on zeroed data.
#[repr(C)]
pub struct Lock<T> {
    raw: RawMutex,
    data: UnsafeCell<T>,
}

// SAFETY: one thread at a time has the data.
unsafe impl<T: Send> Sync for Lock<T> {}

impl<T> Lock<T> {
    pub const fn new(data: T) -> Self {
        Self {
            raw: RawMutex::new(),
            data: UnsafeCell::new(data),
        }
    }

    #[inline]
    pub fn lock(&self) -> Guard<'_, T> {
        self.raw.lock();
        Guard(self)
    }
}

pub struct Guard<'a, T>(&'a Lock<T>);

impl<T> Guard<'_, T> {
    /// Waits, unlocked, until the data is `ready`. Returns false if `deadline` comes first.
    #[inline]
    pub fn wait_until(
        &mut self,
        changed: &RawCondvar,
        deadline: Option<Instant>,
        ready: impl Fn(&T) -> bool,
    ) -> bool {
        // SAFETY: the guard holds the lock, and nothing borrows the data meanwhile.
        while !ready(self) && unsafe { changed.wait(&self.0.raw, deadline) } {}
        ready(self)
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the guard holds the lock.
        unsafe { &*self.0.data.get() }
    }
}

impl<T> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the guard holds the lock, and is borrowed uniquely.
        unsafe { &mut *self.0.data.get() }
    }
}

impl<T> Drop for Guard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the guard holds the lock.
        unsafe { self.0.raw.unlock() }
    }
}
