//! Handing a thread's result to whoever joins it.

use core::fmt;
use core::marker::PhantomData;
use core::sync::atomic::Ordering::{AcqRel, Acquire};

use super::{JoinError, Thread};
use crate::records::system;
use crate::records::task::{Reason, State, Task};
use crate::sched::{self, wait};

// The bits of `Task::handover`. Of the thread and its handle, the second to come drops the result.
const RESULT_STORED: u8 = 1;
const HANDLE_GONE: u8 = 2;

/// The right to wait for a thread and take its result. Dropping it detaches the thread.
pub struct JoinHandle<T> {
    thread: Thread,
    result: PhantomData<T>,
}

// SAFETY: a shared handle gives no access to the result.
unsafe impl<T> Sync for JoinHandle<T> {}

impl<T> JoinHandle<T> {
    pub(crate) fn new(thread: Thread) -> Self {
        Self {
            thread,
            result: PhantomData,
        }
    }

    /// The thread itself.
    pub fn thread(&self) -> &Thread {
        &self.thread
    }

    /// Whether the thread has ended, so that [`join`](Self::join) will not block.
    pub fn is_finished(&self) -> bool {
        wait::with_lock(|_| self.thread.task.state.get() == State::Ended)
    }

    /// Waits for the thread to end. Its stack has been freed when this returns.
    pub fn join(self) -> Result<T, JoinError> {
        let task = self.thread.task;
        let is_alive = move |_: &mut _, _| task.state.get() != State::Ended;
        task.joiners.wait_if(Reason::Join, None, is_alive);
        if task.handover.swap(0, Acquire) & RESULT_STORED != 0 {
            // SAFETY: the result is there, and with the bit cleared `drop` leaves it alone.
            return Ok(unsafe { task.payload::<T>().read() });
        }
        Err(task
            .failure
            .get()
            .expect("a thread without a result has failed"))
    }
}

impl<T> Drop for JoinHandle<T> {
    fn drop(&mut self) {
        // SAFETY: the thread's result type is `T`.
        unsafe { hand_over::<T>(self.thread.task, HANDLE_GONE) }
    }
}

impl<T> fmt::Debug for JoinHandle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("JoinHandle").field(&self.thread).finish()
    }
}

/// # Safety
///
/// `T` is the result type of `task`, and `bit` has become true.
#[inline]
unsafe fn hand_over<T>(task: &Task, bit: u8) {
    if task.handover.fetch_or(bit, AcqRel) | bit == RESULT_STORED | HANDLE_GONE {
        // SAFETY: the result is there, and nobody will come for it.
        unsafe { task.payload::<T>().drop_in_place() }
    }
}

/// Ends the running thread with `result`.
///
/// # Safety
///
/// The caller is a thread whose result type is `T`, and nothing refers to its frames.
#[inline]
pub(crate) unsafe fn end_with<T>(result: T) -> ! {
    let task = Task::running();
    // SAFETY: the closure has been moved out, so the place is free.
    unsafe {
        task.payload::<T>().write(result);
        hand_over::<T>(task, RESULT_STORED);
    }
    system::leave(|| sched::end::end_current(None))
}
