//! Layer 3: the heap. Each part fills from those after it:
//!
//! | Part | Serves | Takes |
//! |---|---|---|
//! | `cache` | what this CPU has freed | no lock, and up to 8 KiB no system stack |
//! | `slab` | sizes up to 1 KiB, and pages | constant time |
//! | `arenas` | all larger sizes | constant time, up to 256 KiB |
//! | `regions` | slabs and arenas | time in proportion to its holes |
//!
//! Unless it says otherwise, a function here runs on the system stack. No layout is empty.

mod arenas;
mod cache;
mod class;
pub(crate) mod guarded;
pub(crate) mod regions;
mod slab;

use core::alloc::Layout;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bootloader_api::info::MemoryRegion;
use spin::mutex::SpinMutex;
use x86_64::structures::paging::PageTable;

use crate::machine::paging;
use crate::records::cpu;
use crate::upcalls;
use class::Class;

/// 4 KiB, aligned to that. It has a size class of its own.
pub(crate) const PAGE: Layout = Layout::new::<PageTable>();

/// The heap holds back 512 KiB. A stack under this depth may grow into that, so that a thread whose
/// allocation has failed can still print so.
const SHALLOW_BYTES: usize = 80 << 10;

/// One more than the number of allocations to let through before one fails, or 0 for all.
pub(crate) static FAIL_COUNTDOWN: AtomicUsize = AtomicUsize::new(0);

pub(crate) fn init(map: &[MemoryRegion]) {
    regions::init(map);
    paging::init(map, &mut regions::PageTables);
    arenas::init();
}

/// Allocates if this CPU's cache has a slot. A thread may call it on its own stack.
#[inline]
pub(crate) fn allocate_cached(layout: Layout) -> Option<NonNull<u8>> {
    if FAIL_COUNTDOWN.load(Relaxed) != 0 {
        return None;
    }
    cache::take(Class::of(layout)?)
}

/// Allocates, and fails only after taking back all that threads and CPUs keep for later. That stops
/// the world, so the caller must hold no lock: a CPU that spins for it would never pause.
#[inline]
pub(crate) fn allocate(layout: Layout) -> Option<NonNull<u8>> {
    allocate_cached(layout).or_else(|| allocate_uncached(layout))
}

/// The same, after [`allocate_cached`] has failed.
#[inline(never)]
pub(crate) fn allocate_uncached(layout: Layout) -> Option<NonNull<u8>> {
    insist(layout, move || try_allocate(layout), false)
}

/// Like [`allocate`], for a stack that has `depth` bytes already. A shallow one gets memory that
/// nothing else can have, and a deep one fails while there is still plenty for the rest.
#[inline]
pub(crate) fn allocate_for_stack(
    layout: Layout,
    depth: impl FnOnce() -> usize,
) -> Option<NonNull<u8>> {
    allocate_cached(layout).or_else(|| allocate_uncached_for_stack(layout, depth()))
}

#[inline(never)]
fn allocate_uncached_for_stack(layout: Layout, depth: usize) -> Option<NonNull<u8>> {
    if depth < SHALLOW_BYTES && layout.size() <= SHALLOW_BYTES {
        return insist(layout, move || try_allocate(layout), true);
    }
    insist(layout, move || try_allocate_deep(layout, depth), false)
}

/// A runaway recursion takes all that it is given. If that were the last of the memory, the next
/// allocation of some other thread would fail before the runaway had ended. So a deep stack must leave
/// a margin free, and beyond that an eighth of the geometric mean of its own size and the heap's:
///
/// | In a heap of 256 MiB | Each gets | All leave |
/// |---|--:|--:|
/// | one recursion | 222 MiB | 34 MiB |
/// | 8 at once | 30 MiB | 15 MiB |
/// | 100 at once | 2.5 MiB | 7 MiB |
///
/// A fixed share would stop all stacks at the same moment. This way the deepest fails first.
fn try_allocate_deep(layout: Layout, depth: usize) -> Option<NonNull<u8>> {
    // Without it, runaways on several CPUs would each count the same free bytes as their own.
    static ONE_AT_A_TIME: SpinMutex<()> = SpinMutex::new(());
    let _turn = ONE_AT_A_TIME.lock();
    let margin = regions::HEADROOM + (regions::size() / 32).min(4 << 20);
    let left = arenas::free_bytes().checked_sub(layout.size() + margin)? as u128;
    let product = (depth + layout.size()) as u128 * regions::size() as u128;
    ((8 * left).pow(2) >= product).then(|| try_allocate(layout))?
}

/// Makes the `attempt`, and if need be once more with all spares and caches given back.
#[inline]
fn insist(
    layout: Layout,
    attempt: impl Fn() -> Option<NonNull<u8>>,
    may_use_headroom: bool,
) -> Option<NonNull<u8>> {
    if FAIL_COUNTDOWN.try_update(Relaxed, Relaxed, |left| left.checked_sub(1)) == Ok(1) {
        return None;
    }
    let kept = cpu::current().cache.take_piece(layout);
    kept.or_else(&attempt)
        .or_else(|| reclaim_for(attempt, may_use_headroom))
}

#[cold]
fn reclaim_for(
    attempt: impl Fn() -> Option<NonNull<u8>>,
    may_use_headroom: bool,
) -> Option<NonNull<u8>> {
    upcalls::without_spares(|| {
        guarded::free_tables();
        cpu::all().iter().for_each(|cpu| cpu.cache.empty());
        arenas::free_kept();
        attempt().or_else(|| may_use_headroom.then(|| regions::without_headroom(attempt))?)
    })
}

/// Allocates without stopping the world, so the caller may hold a lock of the scheduler's.
pub(crate) fn try_allocate(layout: Layout) -> Option<NonNull<u8>> {
    let cache = &cpu::current().cache;
    let Some(class) = Class::of(layout) else {
        return arenas::allocate(layout).inspect(|_| cache.count_allocation(layout.size()));
    };
    let refill = || cache.refill(class);
    cache::take(class).or_else(|| refill().inspect(|_| cache.count_allocation(class.size)))
}

/// Frees if this CPU's cache has room, and returns whether it had. A thread may call it on its own
/// stack.
///
/// # Safety
///
/// As for [`release`].
#[inline]
pub(crate) unsafe fn release_cached(memory: NonNull<u8>, layout: Layout) -> bool {
    // SAFETY: the layout leads to the class that the memory came from.
    Class::of(layout).is_some_and(|class| unsafe { cache::put(memory, class) })
}

/// # Safety
///
/// `memory` was allocated with a layout of the same alignment and usable size, and is now unused.
#[inline]
pub(crate) unsafe fn release(memory: NonNull<u8>, layout: Layout) {
    // SAFETY: the layout leads to the part that the memory came from.
    unsafe {
        let Some(class) = Class::of(layout) else {
            return cpu::current().cache.put_piece(memory, layout);
        };
        while !cache::put(memory, class) {
            cpu::current().cache.make_room(class);
        }
    }
}

/// How much an allocation of `layout` really gets.
#[inline]
pub(crate) fn usable_size(layout: Layout) -> usize {
    Class::of(layout).map_or(layout.size(), |class| class.size)
}
