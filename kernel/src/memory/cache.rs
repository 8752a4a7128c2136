//! A CPU's own free slots of each class, so that most allocations take no lock. Small segments
//! and whole threads come from here.

use core::alloc::Layout;
use core::arch::asm;
use core::cell::Cell;
use core::mem::offset_of;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::class::{self, Class};
use super::{arenas, slab};
use crate::records::cpu::{Cache, Cpu, Magazine};

/// Slots move to and from a magazine this many at a time.
const BATCH: usize = 8;
const CAPACITY: usize = 2 * BATCH;

core::arch::global_asm!(
    stacklet::asm_macros!(),
    include_str!("cache.s"),
    slots = const offset_of!(Cpu, cache.magazines) + offset_of!(Magazine, slots),
    count = const offset_of!(Cpu, cache.magazines) + offset_of!(Magazine, count),
    used = const offset_of!(Cpu, cache.used),
    allocations = const offset_of!(Cpu, cache.allocations),
    capacity = const CAPACITY,
);

unsafe extern "C" {
    fn __stacklet_cache_take();
    fn __stacklet_cache_put();
}

// Both are called by `asm!`, which can name the few registers that they change. Around a C call, the
// caller would save three others in case it has to go on to the slow path.

/// Takes a slot from the calling CPU's cache, on any stack.
#[inline]
pub(super) fn take(class: Class) -> Option<NonNull<u8>> {
    let slot;
    // SAFETY: each class has a magazine, and the registers are as `cache.s` says.
    unsafe {
        asm!(
            "call {}", sym __stacklet_cache_take,
            in("rdx") class.offset, inout("rcx") class.size => _,
            out("rax") slot,
        );
    }
    NonNull::new(slot)
}

/// Puts a slot in the calling CPU's cache, on any stack. Returns false if there is no room.
///
/// # Safety
///
/// `slot` is an unused slot of `class`.
#[inline]
pub(super) unsafe fn put(slot: NonNull<u8>, class: Class) -> bool {
    let count: usize;
    // SAFETY: the caller's promise, and as above.
    unsafe {
        asm!(
            "call {}", sym __stacklet_cache_put,
            in("r8") class.offset, inout("rcx") class.size => _,
            in("rdi") slot.as_ptr(), out("rax") count,
        );
    }
    count < CAPACITY
}

/// Adds to a counter that has one writer, without the cost of a locked instruction.
fn add(counter: &AtomicUsize, amount: usize) {
    counter.store(counter.load(Relaxed).wrapping_add(amount), Relaxed);
}

// These are for the cache's own CPU on the system stack, or for any while the world is stopped.
impl Cache {
    pub(super) fn count_allocation(&self, bytes: usize) {
        add(&self.used, bytes);
        add(&self.allocations, 1);
    }

    /// Fills a class's empty magazine, and returns one more slot.
    pub(super) fn refill(&self, class: Class) -> Option<NonNull<u8>> {
        let magazine = &self.magazines[class.index()];
        let taken = match class.has_slabs() {
            true => slab::take(class, BATCH, &magazine.slots),
            false => arenas::take(class.size, BATCH, &magazine.slots),
        };
        magazine.count.set(taken.checked_sub(1)?);
        magazine.slots.pop()
    }

    /// Gives back one batch of a class's slots, or all if it has fewer.
    #[inline(never)]
    pub(super) fn make_room(&self, class: Class) {
        let magazine = &self.magazines[class.index()];
        magazine.count.update(|count| count.saturating_sub(BATCH));
        let slots = core::iter::from_fn(|| magazine.slots.pop()).take(BATCH);
        // SAFETY: the slots are unused, and go back to where `refill` got them.
        unsafe {
            if class.has_slabs() {
                slab::give_back(class, slots);
            } else {
                slots.for_each(|slot| arenas::release(slot, class.size));
            }
        }
    }

    /// Where a piece that is too large for any class may be kept: one for each doubling, up to 1 MiB.
    /// A thread that goes deep again and again asks for the same few sizes each time.
    fn place_for(&self, layout: Layout) -> Option<&Cell<Option<NonNull<[u8]>>>> {
        let index = ((layout.size() - 1) / class::LARGEST).checked_ilog2()?;
        let place = self.pieces.get(index as usize)?;
        (layout.align() <= arenas::ALIGN).then_some(place)
    }

    /// The kept piece of just this size, if there is one.
    #[inline]
    pub(super) fn take_piece(&self, layout: Layout) -> Option<NonNull<u8>> {
        let place = self.place_for(layout)?;
        let piece = place.get().filter(|piece| piece.len() == layout.size())?;
        place.set(None);
        self.count_allocation(layout.size());
        Some(piece.cast())
    }

    /// # Safety
    ///
    /// `memory` came from the arenas for `layout`, and is now unused.
    #[inline(never)]
    pub(super) unsafe fn put_piece(&self, memory: NonNull<u8>, layout: Layout) {
        add(&self.used, layout.size().wrapping_neg());
        let piece = NonNull::slice_from_raw_parts(memory, layout.size());
        let unwanted = match self.place_for(layout) {
            Some(place) => place.replace(Some(piece)),
            None => Some(piece),
        };
        // SAFETY: the caller's promise, now or when that piece was kept.
        unwanted.inspect(|piece| unsafe { arenas::release(piece.cast(), piece.len()) });
    }

    pub(super) fn empty(&self) {
        for class in Class::all() {
            while !self.magazines[class.index()].slots.is_empty() {
                self.make_room(class);
            }
        }
        for piece in self.pieces.iter().filter_map(Cell::take) {
            // SAFETY: `put_piece` was promised that.
            unsafe { arenas::release(piece.cast(), piece.len()) };
        }
    }
}
