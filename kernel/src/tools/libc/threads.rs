//! What a C library needs to build pthreads on these threads.

use core::mem::ManuallyDrop;
use core::ptr::NonNull;

use crate::api::thread::{JoinHandle, Thread, join};
use crate::records::task::{Reason, Task};
use crate::sched::end::LAST_THREAD;

/// The address that stands for the calling thread: that of its TCB.
pub fn current() -> NonNull<()> {
    NonNull::from(Task::running()).cast()
}

/// Turns a handle into the address that stands for its thread.
pub fn into_raw<T>(handle: JoinHandle<T>) -> NonNull<()> {
    NonNull::from(ManuallyDrop::new(handle).thread().task).cast()
}

/// Undoes [`into_raw`].
///
/// # Safety
///
/// `thread` came from `into_raw::<T>`, or will before its handle is used in any other way. It is
/// turned back only once.
pub unsafe fn from_raw<T>(thread: NonNull<()>) -> JoinHandle<T> {
    // SAFETY: the handle's reference has kept the task.
    let task = unsafe { thread.cast().as_ref() };
    JoinHandle::new(Thread { task })
}

/// Ends the calling thread as if its closure had returned `result`. No destructors run.
///
/// # Safety
///
/// The caller is a thread whose closure returns a `T`, and nothing refers to its frames.
pub unsafe fn exit_with<T>(result: T) -> ! {
    // SAFETY: the caller's promise.
    unsafe { join::end_with(result) }
}

/// Blocks until the caller is the only thread.
pub fn wait_for_others() {
    LAST_THREAD.wait_if(Reason::Join, None, |waits, _| waits.live > 1);
}

/// The address that stands for `thread`.
pub fn address(thread: &Thread) -> NonNull<()> {
    NonNull::from(thread.task).cast()
}
