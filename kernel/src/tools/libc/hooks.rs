//! What only our own C library needs. It is no part of the kernel's released API.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use crate::machine::fw_cfg;
use crate::records::system;
use crate::records::task::Task;
use crate::sched::{end, wait};

/// A file that the command has handed over, unless there is none or it does not fit the heap.
pub fn host_file(name: &str) -> Option<Vec<u8>> {
    let size = system::call(|| fw_cfg::read_file(name, &mut []))?;
    let mut file = Vec::new();
    file.try_reserve_exact(size).ok()?;
    file.resize(size, 0);
    system::call(|| fw_cfg::read_file(name, &mut file));
    Some(file)
}

/// From now on, a thread that panics or overflows ends the program after its report.
pub fn never_abandon_threads() {
    end::NEVER_ABANDON.store(true, Relaxed);
}

/// Names the calling thread.
///
/// # Safety
///
/// Nothing has borrowed its name through a `Thread`.
pub unsafe fn set_name(name: Box<str>) {
    let task = Task::running_address().cast_mut();
    // SAFETY: the caller's promise. The kernel reads the name of another thread only under the lock.
    let old = wait::with_lock(|_| unsafe { (*task).name.replace(name) });
    drop(old);
}
