//! A mutex that stays sound when its owner is abandoned.

use core::cell::UnsafeCell;
use core::fmt;
use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ops::{Deref, DerefMut};

use super::raw::RawMutex;

/// Gives one thread at a time access to a `T`.
///
/// If a thread ends while it holds the lock, the mutex is poisoned for good. Unlike in `std`, the
/// data is then out of reach and is never dropped: an overflow can stop a thread in the midst of
/// `Vec::push`, where no panic could.
pub struct Mutex<T: ?Sized> {
    raw: RawMutex,
    data: UnsafeCell<ManuallyDrop<T>>,
}

// SAFETY: the lock lets one thread at a time have the data.
unsafe impl<T: ?Sized + Send> Sync for Mutex<T> {}

impl<T> Mutex<T> {
    /// An unlocked mutex.
    pub const fn new(data: T) -> Self {
        Self {
            raw: RawMutex::new(),
            data: UnsafeCell::new(ManuallyDrop::new(data)),
        }
    }

    /// Takes the data out.
    pub fn into_inner(self) -> Result<T, PoisonError> {
        let mut this = ManuallyDrop::new(self);
        // SAFETY: each field is read once, and `this` is not dropped.
        unsafe {
            let data = this.get_mut().map(|data| core::ptr::read(data));
            core::ptr::drop_in_place(&raw mut this.raw);
            data
        }
    }
}

impl<T: ?Sized> Mutex<T> {
    /// Blocks until the caller has the lock.
    #[inline]
    pub fn lock(&self) -> Result<MutexGuard<'_, T>, PoisonError> {
        self.raw.lock();
        self.guard()
    }

    /// Takes the lock if that needs no waiting.
    pub fn try_lock(&self) -> Result<MutexGuard<'_, T>, TryLockError> {
        if !self.raw.try_lock() {
            return Err(TryLockError::WouldBlock);
        }
        self.guard().map_err(|_| TryLockError::Poisoned)
    }

    /// Reaches the data without locking. A guard that was never dropped counts as poison.
    pub fn get_mut(&mut self) -> Result<&mut T, PoisonError> {
        if self.raw.is_suspect() {
            return Err(PoisonError);
        }
        Ok(self.data.get_mut())
    }

    /// The caller has just locked `raw`.
    #[inline]
    pub(super) fn guard(&self) -> Result<MutexGuard<'_, T>, PoisonError> {
        let guard = MutexGuard {
            mutex: self,
            not_send: PhantomData,
        };
        if self.raw.is_poisoned() {
            Err(PoisonError)
        } else {
            Ok(guard)
        }
    }
}

impl<T: ?Sized> Drop for Mutex<T> {
    fn drop(&mut self) {
        if let Ok(data) = self.get_mut() {
            // SAFETY: the data is whole, and is not used again.
            unsafe { core::ptr::drop_in_place(data) }
        }
    }
}

impl<T: Default> Default for Mutex<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T: ?Sized> fmt::Debug for Mutex<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Mutex").finish_non_exhaustive()
    }
}

/// Holds a [`Mutex`] locked, and reaches its data.
#[must_use = "the mutex is unlocked at once if the guard is not kept"]
pub struct MutexGuard<'a, T: ?Sized> {
    mutex: &'a Mutex<T>,
    /// The mutex names its owner, so a guard stays on its thread.
    not_send: PhantomData<*const ()>,
}

impl<'a, T: ?Sized> MutexGuard<'a, T> {
    /// Gives up the guard, and leaves the mutex locked.
    #[inline]
    pub(super) fn into_parts(self) -> (&'a Mutex<T>, &'a RawMutex) {
        let mutex = ManuallyDrop::new(self).mutex;
        (mutex, &mutex.raw)
    }
}

impl<T: ?Sized> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the guard holds the lock.
        unsafe { &*self.mutex.data.get() }
    }
}

impl<T: ?Sized> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the guard holds the lock, and is borrowed uniquely.
        unsafe { &mut *self.mutex.data.get() }
    }
}

impl<T: ?Sized> Drop for MutexGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the guard holds the lock.
        unsafe { self.mutex.raw.unlock() }
    }
}

impl<T: ?Sized + fmt::Debug> fmt::Debug for MutexGuard<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (**self).fmt(f)
    }
}

/// A thread ended while it held the [`Mutex`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PoisonError;

impl fmt::Display for PoisonError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a thread ended while it held the mutex")
    }
}

impl core::error::Error for PoisonError {}

/// Why [`Mutex::try_lock`] gave no guard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TryLockError {
    /// See [`PoisonError`].
    Poisoned,
    /// Another thread holds the lock.
    WouldBlock,
}

impl fmt::Display for TryLockError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Poisoned => PoisonError.fmt(f),
            Self::WouldBlock => f.write_str("another thread holds the mutex"),
        }
    }
}

impl core::error::Error for TryLockError {}
