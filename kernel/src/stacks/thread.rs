//! A counted reference to a task.

use core::fmt;
use core::mem::ManuallyDrop;

use crate::records::task::Task;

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

    /// A handle that holds no reference. A handler that is abandoned would never drop a real one,
    /// and the task would leak.
    pub(crate) fn borrowed(task: &'static Task) -> ManuallyDrop<Self> {
        ManuallyDrop::new(Self { task })
    }

    /// A number that no other thread ever has. The main thread's is 1.
    pub fn id(&self) -> u64 {
        self.task.id
    }

    /// The name that the thread's [`Builder`](crate::thread::Builder) gave it.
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
