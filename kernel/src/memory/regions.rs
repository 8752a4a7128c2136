//! All usable RAM, as one `linked_list_allocator` heap for each contiguous region.

use core::alloc::Layout;
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bootloader_api::info::{MemoryRegion, MemoryRegionKind};
use linked_list_allocator::Heap;
use spin::mutex::SpinMutex;
use stacklet_boot::PHYSICAL_MEMORY;

const MAX_REGIONS: usize = 64;
const PAGE: u64 = 4096;
/// The first MiB is left to the firmware, and to CPUs that start in real mode.
const LOWEST: u64 = 1 << 20;

/// The free bytes that allocations must leave. Only a shallow stack may grow into them, so a thread
/// can still report that memory has run out, and one that recurses for ever takes no other with it.
static HEADROOM: AtomicUsize = AtomicUsize::new(512 << 10);

/// In order of address, and then empty ones.
static HEAPS: SpinMutex<[Heap; MAX_REGIONS]> = SpinMutex::new([const { Heap::empty() }; _]);

/// The physical ranges of whole usable pages, lowest first, with neighbours joined.
pub(super) fn usable(map: &[MemoryRegion]) -> impl Iterator<Item = Range<u64>> {
    let usable = || {
        map.iter()
            .filter(|it| it.kind == MemoryRegionKind::Usable && it.start < it.end)
    };
    let mut floor = LOWEST;
    let joined = core::iter::from_fn(move || {
        let first = usable()
            .filter(|it| it.end > floor)
            .min_by_key(|it| it.start)?;
        let start = first.start.max(floor);
        floor = first.end;
        while let Some(next) = usable().find(|it| it.start == floor) {
            floor = next.end;
        }
        Some(start.next_multiple_of(PAGE)..floor / PAGE * PAGE)
    });
    joined.filter(|range| range.end > range.start + 2 * PAGE)
}

pub(super) fn init(map: &[MemoryRegion]) {
    for (heap, range) in HEAPS.lock().iter_mut().zip(usable(map)) {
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
