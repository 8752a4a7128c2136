//! The heap behind `alloc`, threads and segments.

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::NonNull;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::memory;
use crate::records::cpu::{self, Cache};
use crate::records::system;

struct Heap;

#[global_allocator]
static HEAP: Heap = Heap;

// SAFETY: `memory` hands out each piece of memory once, with at least the size and alignment asked for.
unsafe impl GlobalAlloc for Heap {
    #[inline(never)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        #[cold]
        #[inline(never)]
        fn uncached(layout: Layout) -> Option<NonNull<u8>> {
            system::call(move || memory::allocate_uncached(layout))
        }
        let memory = memory::allocate_cached(layout).or_else(|| uncached(layout));
        memory.map_or(core::ptr::null_mut(), NonNull::as_ptr)
    }

    #[inline(never)]
    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        #[cold]
        #[inline(never)]
        unsafe fn uncached(memory: NonNull<u8>, layout: Layout) {
            // SAFETY: the caller's promise.
            system::call(move || unsafe { memory::release(memory, layout) });
        }
        // SAFETY: the caller got the memory from `alloc` with this layout.
        unsafe {
            let memory = NonNull::new_unchecked(memory);
            if !memory::release_cached(memory, layout) {
                uncached(memory, layout);
            }
        }
    }
}

fn sum(counter: fn(&Cache) -> &AtomicUsize) -> usize {
    let counts = cpu::all()
        .iter()
        .map(|cpu| counter(&cpu.cache).load(Relaxed));
    counts.fold(0, usize::wrapping_add)
}

/// The heap's size in bytes.
pub fn size() -> usize {
    memory::regions::size()
}

/// The bytes in use, each allocation rounded up to its size class.
pub fn used() -> usize {
    sum(|cache| &cache.used).wrapping_sub(memory::guarded::TABLE_BYTES.load(Relaxed))
}

/// How many allocations have succeeded since boot, segments and threads included.
pub fn allocations() -> usize {
    sum(|cache| &cache.allocations)
}

/// Makes the `n`th allocation from now fail, by whichever thread and for whatever purpose. 0 cancels
/// that. Returns what was left of the last count, which is 0 if its failure has happened.
pub fn fail_nth(n: usize) -> usize {
    memory::FAIL_COUNTDOWN.swap(n, Relaxed)
}
