//! A CPU's own free slots of each class, so that most allocations take no lock. Small segments
//! and whole threads come from here.

use core::ptr::NonNull;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::class::Class;
use super::slab;
use crate::records::cpu::Cache;

/// Slots move to and from the slabs this many at a time, and a class keeps at most twice as many.
const BATCH: usize = 8;

/// Adds to a counter that has one writer, without the cost of a locked instruction.
fn add(counter: &AtomicUsize, amount: usize) {
    counter.store(counter.load(Relaxed).wrapping_add(amount), Relaxed);
}

// A cache is used by its CPU on the system stack, or by any while the world is stopped.
impl Cache {
    pub(super) fn count_allocation(&self, bytes: usize) {
        add(&self.used, bytes);
        add(&self.allocations, 1);
    }

    pub(super) fn count_release(&self, bytes: usize) {
        add(&self.used, bytes.wrapping_neg());
    }

    #[inline]
    pub(super) fn allocate(&self, class: Class) -> Option<NonNull<u8>> {
        let magazine = &self.magazines[class.0];
        if magazine.count.get() == 0 {
            magazine
                .count
                .set(slab::take(class, BATCH, &magazine.slots));
        }
        let slot = magazine.slots.pop()?;
        magazine.count.set(magazine.count.get() - 1);
        Some(slot)
    }

    /// # Safety
    ///
    /// `slot` is an unused slot of `class`.
    #[inline]
    pub(super) unsafe fn release(&self, slot: NonNull<u8>, class: Class) {
        let magazine = &self.magazines[class.0];
        if magazine.count.get() == 2 * BATCH {
            slab::give_back(class, BATCH, &magazine.slots);
            magazine.count.set(BATCH);
        }
        // SAFETY: the caller's promise.
        unsafe { magazine.slots.push(slot) };
        magazine.count.set(magazine.count.get() + 1);
    }

    pub(super) fn empty(&self) {
        for (class, magazine) in self.magazines.iter().enumerate() {
            slab::give_back(Class(class), magazine.count.take(), &magazine.slots);
        }
    }
}
