//! All usable RAM, as one `linked_list_allocator` heap for each contiguous region.

use core::alloc::Layout;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bootloader_api::info::MemoryRegion;
use linked_list_allocator::Heap;
use spin::mutex::SpinMutex;
use stacklet_boot::PHYSICAL_MEMORY;
use x86_64::PhysAddr;
use x86_64::structures::paging::{FrameAllocator, PageTable, PhysFrame, Size4KiB};

use crate::machine::paging;

const MAX_REGIONS: usize = 64;
const PAGE: u64 = 4096;

/// The free bytes that allocations must leave. Without them, a thread whose allocation has failed
/// could not get the segment that it needs to print so. `stacks/platform.rs` says who may have them.
static HEADROOM: AtomicUsize = AtomicUsize::new(512 << 10);

/// In order of address, and then empty ones.
static HEAPS: SpinMutex<[Heap; MAX_REGIONS]> = SpinMutex::new([const { Heap::empty() }; _]);

pub(super) fn init(map: &[MemoryRegion]) {
    for (heap, range) in HEAPS.lock().iter_mut().zip(paging::usable(map)) {
        // The last page stays mapped but unused: a split that does not know the size of the
        // arguments may read that far past the top of a segment.
        let bytes = (range.end - range.start - PAGE) as usize;
        // SAFETY: the loader says that nothing uses this memory, and has mapped it there.
        unsafe { heap.init((PHYSICAL_MEMORY + range.start) as *mut u8, bytes) };
    }
}

#[inline(never)]
pub(super) fn allocate(layout: Layout) -> Option<NonNull<u8>> {
    let mut heaps = HEAPS.lock();
    let count = heaps.iter().take_while(|heap| heap.size() != 0).count();
    let in_use = &mut heaps[..count];
    let free: usize = in_use.iter().map(Heap::free).sum();
    if free < layout.size() + HEADROOM.load(Relaxed) {
        return None;
    }
    in_use
        .iter_mut()
        .filter(|heap| heap.free() >= layout.size())
        .find_map(|heap| heap.allocate_first_fit(layout).ok())
}

/// Lets the allocations of `f` take the last bytes too. The world is stopped.
pub(super) fn without_headroom<R>(f: impl FnOnce() -> R) -> R {
    let headroom = HEADROOM.swap(0, Relaxed);
    let result = f();
    HEADROOM.store(headroom, Relaxed);
    result
}

/// # Safety
///
/// `memory` came from `allocate(layout)`, and is now unused.
#[inline(never)]
pub(super) unsafe fn release(memory: NonNull<u8>, layout: Layout) {
    let mut heaps = HEAPS.lock();
    let owns = |heap: &&mut Heap| (heap.bottom()..heap.top()).contains(&memory.as_ptr());
    let heap = heaps.iter_mut().find(owns);
    // SAFETY: the caller's promise, and this is the heap that it came from.
    unsafe {
        heap.expect("freed memory is the heap's")
            .deallocate(memory, layout)
    }
}

pub(crate) fn size() -> usize {
    HEAPS.lock().iter().map(Heap::size).sum()
}

/// Takes page tables from the heap.
pub(crate) struct PageTables;

// SAFETY: each table is a new allocation that is never freed.
unsafe impl FrameAllocator<Size4KiB> for PageTables {
    fn allocate_frame(&mut self) -> Option<PhysFrame> {
        let table = allocate(Layout::new::<PageTable>())?;
        // SAFETY: the memory is new.
        unsafe { table.cast::<PageTable>().write_bytes(0, 1) };
        let physical = table.as_ptr() as u64 - PHYSICAL_MEMORY;
        Some(PhysFrame::containing_address(PhysAddr::new(physical)))
    }
}
