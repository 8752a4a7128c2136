//! Making a task, and freeing it when its last reference goes.

use core::alloc::Layout;
use core::ptr::NonNull;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{AcqRel, Relaxed};

use stacklet::Settings;

use super::tls;
use crate::machine::options;
use crate::memory;
use crate::records::system;
use crate::records::task::{Kind, MAIN_ID, Task};

static NEXT_ID: AtomicU64 = AtomicU64::new(MAIN_ID);

impl Task {
    /// Allocates a task with room for an `F` or a `T`, and returns it with its initial stack
    /// pointer. It has one reference. The caller is on the system stack, and `settings` are valid.
    #[inline]
    pub fn allocate<F, T>(kind: Kind, settings: &Settings) -> Option<(*mut Task, usize)> {
        let end = Self::payload_end::<F>().max(Self::payload_end::<T>());
        let align = align_of::<(F, T, Task)>();
        Self::allocate_sized(kind, settings, end.next_multiple_of(16), align)
    }

    fn allocate_sized(
        kind: Kind,
        settings: &Settings,
        task_bytes: usize,
        align: usize,
    ) -> Option<(*mut Task, usize)> {
        let align = align.max(tls::align());
        let below = tls::bytes_below(align);
        let wanted = below + task_bytes + settings.first_segment_bytes();
        let layout = Layout::from_size_align(wanted, align).ok()?;
        let memory = memory::allocate(layout)?;
        // What the size class rounds up goes to the stack.
        let bytes = memory::usable_size(layout);
        let id = if kind == Kind::Thread {
            NEXT_ID.fetch_add(1, Relaxed)
        } else {
            0
        };

        // SAFETY: the memory is new, and has room for the four parts.
        unsafe {
            let task = memory.add(below).cast::<Task>();
            tls::initialize(task.cast());
            task.write(Self::new(kind, id, bytes, align));
            let stack = task.cast::<u8>().add(task_bytes);
            let stack = NonNull::slice_from_raw_parts(stack, bytes - below - task_bytes);
            let stress = kind == Kind::Thread && options::is_stressed();
            let top = task.as_ref().tcb.stack.start(stack, settings, stress);
            task.as_ref().activate();
            Some((task.as_ptr(), top))
        }
    }

    /// Writes the limit and the stack protector's canary into the TCB.
    pub fn activate(&self) {
        // A coroutine can take its frames to another thread, where a different canary would look
        // like an overrun. So all share one. Its zero byte keeps `strcpy` from reproducing it.
        let canary = options::boot_time().wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ 0x5ac1_e75a_c1e7;
        self.tcb.activate((canary << 8) as usize);
    }

    pub fn retain(&self) {
        self.references.fetch_add(1, Relaxed);
    }

    /// # Safety
    ///
    /// The caller has a reference, and does not use the task afterwards.
    #[inline]
    pub unsafe fn release(&self) {
        let task = core::ptr::from_ref(self).cast_mut();
        if self.references.fetch_sub(1, AcqRel) == 1 {
            // SAFETY: that was the last reference.
            system::call(move || unsafe { Self::free(task) });
        }
    }

    unsafe fn free(task: *mut Task) {
        // SAFETY: nothing refers to the task any more, and its layout is the one recorded.
        unsafe {
            drop((*task).name.take());
            let align = 1 << (*task).align_log2;
            let memory = (task as usize - tls::bytes_below(align)) as *mut u8;
            let layout = Layout::from_size_align_unchecked((*task).bytes, align);
            memory::release(NonNull::new_unchecked(memory), layout);
        }
    }
}

/// How many threads have been spawned, not counting the main one.
pub(crate) fn threads_spawned() -> u64 {
    NEXT_ID.load(Relaxed).saturating_sub(MAIN_ID + 1)
}
