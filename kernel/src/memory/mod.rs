//! Layer 3: the heap. Everything here runs on the system stack.
//!
//! An allocation tries this CPU's cache first, which takes no lock. Caches fill from slabs, and
//! slabs and large allocations come from `linked_list_allocator`.

mod cache;
mod class;
pub(crate) mod regions;
mod slab;

use core::alloc::Layout;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bootloader_api::info::MemoryRegion;

use crate::machine::paging;
use crate::records::cpu;
use crate::upcalls;
use class::Class;

/// One more than the number of allocations to let through before one fails, or 0 for all.
pub(crate) static FAIL_COUNTDOWN: AtomicUsize = AtomicUsize::new(0);

pub(crate) fn init(map: &[MemoryRegion]) {
    regions::init(map);
    paging::init(map, &mut regions::PageTables);
}

/// Allocates, and fails only after taking back all that threads and CPUs keep for later. That stops
/// the world, so the caller must hold no lock: a CPU that spins for it would never pause.
#[inline]
pub(crate) fn allocate(layout: Layout) -> Option<NonNull<u8>> {
    allocate_with(layout, || false)
}

/// The same, but if nothing else is left and `may_use_headroom` says so, it takes from that.
#[inline]
pub(crate) fn allocate_with(
    layout: Layout,
    may_use_headroom: impl FnOnce() -> bool,
) -> Option<NonNull<u8>> {
    let counted = FAIL_COUNTDOWN.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1));
    if counted == Ok(1) {
        return None;
    }
    try_allocate(layout).or_else(|| reclaim_and_allocate(layout, may_use_headroom()))
}

#[inline]
pub(crate) fn try_allocate(layout: Layout) -> Option<NonNull<u8>> {
    let cache = &cpu::current().cache;
    let memory = match Class::of(layout) {
        Some(class) => cache.allocate(class),
        None => regions::allocate(layout),
    }?;
    cache.count_allocation(usable_size(layout));
    Some(memory)
}

#[cold]
fn reclaim_and_allocate(layout: Layout, may_use_headroom: bool) -> Option<NonNull<u8>> {
    upcalls::without_spares(|| {
        cpu::all().iter().for_each(|cpu| cpu.cache.empty());
        if may_use_headroom {
            return regions::without_headroom(|| try_allocate(layout));
        }
        try_allocate(layout)
    })
}

/// # Safety
///
/// `memory` was allocated with a layout of the same alignment and usable size, and is now unused.
#[inline]
pub(crate) unsafe fn release(memory: NonNull<u8>, layout: Layout) {
    let cache = &cpu::current().cache;
    cache.count_release(usable_size(layout));
    // SAFETY: the layout leads to the layer that the memory came from.
    unsafe {
        match Class::of(layout) {
            Some(class) => cache.release(memory, class),
            None => regions::release(memory, layout),
        }
    }
}

/// How much an allocation of `layout` really gets.
#[inline]
pub(crate) fn usable_size(layout: Layout) -> usize {
    Class::of(layout).map_or(layout.size(), Class::size)
}
