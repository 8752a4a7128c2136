//! The end of a thread, whether it returned or was abandoned.

use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::mutex::{self, Owner};
use super::wait;
use crate::machine::host::ABORTED;
use crate::records::cpu;
use crate::records::failure::JoinError;
use crate::records::system::Next;
use crate::records::task::WaitQueue;
use crate::stacks::platform::Kernel;
use crate::upcalls::tools;

/// Woken when only one thread is left.
pub(crate) static LAST_THREAD: WaitQueue = WaitQueue::new();

/// Set where threads may lend each other their frames. Then one that fails takes the program along.
pub(crate) static NEVER_ABANDON: AtomicBool = AtomicBool::new(false);

/// Ends this CPU's current thread, whose stack is no longer in use.
pub(crate) fn end_current(failure: Option<JoinError>) -> Next {
    let task = cpu::current().current.get().expect("a thread was running");
    if failure.is_some() && (task.is_main() || NEVER_ABANDON.load(Relaxed)) {
        wait::shut_down(ABORTED);
    }
    task.failure.set(failure);
    // SAFETY: the thread will not run again.
    unsafe { task.tcb.stack.release::<Kernel>() };
    tools::stack_released(task);
    tools::ended(task);

    let mut waits = wait::lock();
    waits.retire(task);
    mutex::orphan(&mut waits, Owner::thread(task));
    if waits.live == 1 {
        waits.wake_all(&LAST_THREAD);
    }
    waits.wake_all(&task.joiners);
    // If this came after unlocking, a joiner on another CPU could return first, and find that the
    // thread's memory is not back yet.
    // SAFETY: it was taken when the thread was spawned.
    unsafe { task.release() };
    if waits.live == 0 {
        drop(waits);
        wait::give_up(0);
    }
    wait::carry_on(waits)
}
