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
use crate::records::cpu;

const MAX_REGIONS: usize = 64;
const PAGE: u64 = 4096;

/// The free bytes that allocations must leave. Without them, a thread whose allocation has failed
/// could not get the segment that it needs to print so. Only shallow stacks may have them.
pub(super) const HEADROOM: usize = 512 << 10;
static SIZE: AtomicUsize = AtomicUsize::new(0);

/// In order of address, and then empty ones.
static HEAPS: SpinMutex<[Heap; MAX_REGIONS]> = SpinMutex::new([const { Heap::empty() }; _]);

pub(super) fn init(map: &[MemoryRegion]) {
    for (heap, range) in HEAPS.lock().iter_mut().zip(paging::usable(map)) {
        // The last page stays mapped but unused: a split that does not know the size of the
        // arguments may read that far past the top of a segment.
        let bytes = (range.end - range.start - PAGE) as usize;
        // SAFETY: the loader says that nothing uses this memory, and has mapped it there.
        unsafe { heap.init((PHYSICAL_MEMORY + range.start) as *mut u8, bytes) };
        SIZE.fetch_add(bytes, Relaxed);
    }
}

#[inline(never)]
pub(super) fn allocate(layout: Layout) -> Option<NonNull<u8>> {
    let mut heaps = HEAPS.lock();
    let count = heaps.iter().take_while(|heap| heap.size() != 0).count();
    let in_use = &mut heaps[..count];
    let free: usize = in_use.iter().map(Heap::free).sum();
    let held_back = match cpu::current().cache.may_use_headroom.get() {
        true => 0,
        false => HEADROOM,
    };
    if free.saturating_sub(held_back) < layout.size() {
        return None;
    }
    in_use
        .iter_mut()
        .filter(|heap| heap.free() >= layout.size())
        .find_map(|heap| heap.allocate_first_fit(layout).ok())
}

/// Lets the allocations of `f` take the last bytes too, and not those of other CPUs.
pub(crate) fn without_headroom<R>(f: impl FnOnce() -> R) -> R {
    let may_use = &cpu::current().cache.may_use_headroom;
    let before = may_use.replace(true);
    let result = f();
    may_use.set(before);
    result
}

/// # Safety
///
/// `memory` came from [`allocate`], has so many `bytes`, and is now unused.
#[inline(never)]
pub(super) unsafe fn release(memory: NonNull<u8>, bytes: usize) {
    let mut heaps = HEAPS.lock();
    let owns = |heap: &&mut Heap| (heap.bottom()..heap.top()).contains(&memory.as_ptr());
    let heap = heaps.iter_mut().find(owns);
    // SAFETY: the caller's promise, and this is the heap that it came from. It needs only the size.
    unsafe {
        let layout = Layout::from_size_align_unchecked(bytes, 1);
        heap.expect("freed memory is the heap's")
            .deallocate(memory, layout)
    }
}

pub(crate) fn size() -> usize {
    SIZE.load(Relaxed)
}

pub(super) fn free_bytes() -> usize {
    let heaps = HEAPS.lock();
    let in_use = heaps.iter().take_while(|heap| heap.size() != 0);
    in_use.map(Heap::free).sum()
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
