//! A replaceable function.

use spin::mutex::SpinMutex;

use super::system;

/// Holds a function pointer of type `F`, or none.
pub(crate) struct Hook<F>(SpinMutex<Option<F>>);

impl<F: Copy> Hook<F> {
    pub const fn new() -> Self {
        Self(SpinMutex::new(None))
    }

    pub fn get(&self) -> Option<F> {
        system::call(|| *self.0.lock())
    }

    pub fn set(&self, function: Option<F>) {
        system::call(|| *self.0.lock() = function);
    }
}
