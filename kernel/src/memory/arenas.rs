//! Arenas: large pieces of the regions, which `talc` cuts into allocations of any size over 1 KiB.
//!
//! `linked_list_allocator` walks its list of holes on every call. Ten thousand deep threads that end
//! in scattered order leave thousands of holes, and each would pay for all of them. `talc` keeps its
//! free *gaps* in lists by size, and finds a neighbour by a tag, so it takes constant time. An arena
//! goes back when it is empty, so freed memory can serve one large allocation.

use core::alloc::Layout;
use core::ptr::NonNull;

use spin::mutex::SpinMutex;
use talc::base::binning::{Binning, DefaultBinning};
use talc::base::{CHUNK_UNIT, Talc};
use talc::source::Source;

use super::{regions, slab};
use crate::machine::host;
use crate::records::free_list::FreeList;

/// The alignment that every allocation here has.
pub(super) const ALIGN: usize = CHUNK_UNIT;

/// An arena has room for this many allocations like the one that it is made for, within these bounds.
/// What is left over at its end is then at most 3% of it, for sizes up to 128 KiB.
const SHARERS: usize = 32;
const SMALLEST: usize = 1 << 20;
const LARGEST: usize = 4 << 20;
/// Anything larger gets an arena to itself, of just its size.
const LARGEST_SHARER: usize = 256 << 10;

static ARENAS: SpinMutex<Talc<Supply, DefaultBinning>> = SpinMutex::new(Talc::new(Supply {
    gap_bytes: 0,
    kept: None,
}));

/// Where `talc` gets arenas, and leaves empty ones.
#[derive(Debug)]
struct Supply {
    gap_bytes: usize,
    /// The last arena to become empty. Without it, a loop that allocates and frees with no gap in
    /// sight would go to the regions on every turn.
    kept: Option<NonNull<[u8]>>,
}

// SAFETY: the kept arena belongs to whoever holds the lock.
unsafe impl Send for Supply {}

/// What an allocation takes of an arena, with the word for its tag.
fn footprint(size: usize) -> usize {
    (size + size_of::<usize>() + CHUNK_UNIT - 1) & !(CHUNK_UNIT - 1)
}

fn new_arena(bytes: usize, align: usize) -> Option<NonNull<[u8]>> {
    let start = regions::allocate(Layout::from_size_align(bytes, align).ok()?)?;
    Some(NonNull::slice_from_raw_parts(start, bytes))
}

// SAFETY: neither method takes the lock on `ARENAS`.
unsafe impl Source for Supply {
    const TRACK_HEAP_END: bool = true;

    #[cold]
    fn acquire<B: Binning>(talc: &mut Talc<Self, B>, layout: Layout) -> Result<(), ()> {
        // An arena starts with one unit for a tag. Any further padding is for the alignment.
        let least = footprint(layout.size()) + layout.align().max(CHUNK_UNIT);
        let shared = || {
            // In whole slabs, or the padding between an arena and a slab would be one more hole.
            let bytes = (least * SHARERS).clamp(SMALLEST, LARGEST);
            new_arena(bytes.next_multiple_of(slab::BYTES), slab::BYTES)
        };
        let arena = (talc.source.kept.take_if(|kept| kept.len() >= least))
            .or_else(|| (least - 2 * CHUNK_UNIT <= LARGEST_SHARER).then(shared)?)
            .or_else(|| new_arena(least, ALIGN))
            .ok_or(())?;
        talc.source.gap_bytes += arena.len() - CHUNK_UNIT;
        // SAFETY: nothing else uses the arena until `resize` has taken it back.
        let end = unsafe { talc.claim(arena.as_ptr().cast(), arena.len()) };
        end.map(drop).ok_or(())
    }

    #[inline]
    unsafe fn resize(&mut self, gap: *mut u8, end: *mut u8, is_all: bool) -> *mut u8 {
        if !is_all {
            return end;
        }
        let bytes = end.addr() - gap.addr();
        self.gap_bytes -= bytes;
        // SAFETY: the arena is empty, and began one unit below its only gap.
        unsafe {
            let start = NonNull::new_unchecked(gap.sub(CHUNK_UNIT));
            let mut unwanted = Some(NonNull::slice_from_raw_parts(start, CHUNK_UNIT + bytes));
            if (SMALLEST..=LARGEST).contains(&(CHUNK_UNIT + bytes)) {
                core::mem::swap(&mut self.kept, &mut unwanted);
            }
            unwanted.inspect(|arena| regions::release(arena.cast(), arena.len()));
        }
        gap
    }
}

/// `talc` keeps its lists in the first memory that it is given, which can therefore never go back.
pub(super) fn init() {
    let bytes = footprint(size_of::<usize>() * DefaultBinning::BIN_COUNT as usize);
    let lists = new_arena(bytes, ALIGN).unwrap_or_else(|| host::out_of_memory());
    // SAFETY: the memory is new, and is never freed.
    let end = unsafe { ARENAS.lock().claim(lists.as_ptr().cast(), bytes) };
    end.expect("the lists fit");
}

#[inline(never)]
pub(super) fn allocate(layout: Layout) -> Option<NonNull<u8>> {
    let mut arenas = ARENAS.lock();
    // SAFETY: no layout is empty.
    let memory = unsafe { arenas.allocate(layout) }?;
    arenas.source.gap_bytes -= footprint(layout.size());
    Some(memory)
}

/// Adds up to `wanted` slots of a size class to `slots`, and returns how many.
#[inline(never)]
pub(super) fn take(size: usize, wanted: usize, slots: &FreeList) -> usize {
    // SAFETY: a class's size is small and not zero. Each slot is new.
    unsafe {
        let layout = Layout::from_size_align_unchecked(size, ALIGN);
        let Some(first) = allocate(layout) else {
            return 0;
        };
        // A new arena is worth it only for the slot that is needed now.
        let mut arenas = ARENAS.lock();
        let more = (1..wanted).map_while(|_| arenas.try_allocate(layout));
        let count = more.map(|slot| slots.push(slot)).count();
        arenas.source.gap_bytes -= count * footprint(size);
        slots.push(first);
        count + 1
    }
}

/// # Safety
///
/// `memory` was allocated here with this `size`, and is now unused.
#[inline(never)]
pub(super) unsafe fn release(memory: NonNull<u8>, size: usize) {
    let mut arenas = ARENAS.lock();
    arenas.source.gap_bytes += footprint(size);
    // SAFETY: the caller's promise. `talc` needs only the size.
    unsafe { arenas.deallocate(memory.as_ptr(), Layout::from_size_align_unchecked(size, 1)) }
}

pub(super) fn free_kept() {
    if let Some(arena) = ARENAS.lock().source.kept.take() {
        // SAFETY: a kept arena is empty, and `talc` has forgotten it.
        unsafe { regions::release(arena.cast(), arena.len()) }
    }
}

/// The bytes that an allocation of any size class could still get, here or from the regions.
pub(super) fn free_bytes() -> usize {
    let Supply { gap_bytes, kept } = &ARENAS.lock().source;
    gap_bytes + kept.map_or(0, |arena| arena.len()) + regions::free_bytes()
}
