//! The one heap, for the kernel's own data and for segments.

use core::alloc::{GlobalAlloc, Layout};

use buddy_system_allocator::LockedHeap;
use stacklet_port::on_system_stack;

/// Above the image, where `loader.s` has mapped memory.
const START: usize = 0xffff_8000_0000_0000 + (8 << 20);
const BYTES: usize = 490 << 20;

struct Heap(LockedHeap<32>);

#[global_allocator]
static HEAP: Heap = Heap(LockedHeap::empty());

// SAFETY: it only passes calls on. A thread that split while it held the lock would wait for itself.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise is the same.
        on_system_stack(|| unsafe { self.0.alloc(layout) })
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise is the same.
        on_system_stack(|| unsafe { self.0.dealloc(memory, layout) })
    }
}

pub fn start() {
    // SAFETY: it is called once, and nothing else uses this memory.
    unsafe { HEAP.0.lock().init(START, BYTES) }
}

/// No thread is left to hold the lock.
pub fn bytes_in_use() -> usize {
    HEAP.0.lock().stats_alloc_actual()
}
