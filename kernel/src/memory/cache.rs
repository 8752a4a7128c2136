//! A CPU's own free blocks of each class, so that most allocations take no lock. Small segments
//! and whole threads come from here.

use core::cell::Cell;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::class::{CLASSES, Class};
use super::{FreeList, slab};

/// Blocks move to and from the slabs this many at a time, and a class keeps at most twice as many.
const BATCH: usize = 8;

struct Magazine {
    blocks: FreeList,
    count: Cell<usize>,
}

/// Used by its CPU on the system stack, or by any while the world is stopped.
pub(crate) struct Cache {
    magazines: [Magazine; CLASSES],
    /// Bytes allocated here, less those released here. Only the sum over all CPUs has a meaning.
    pub used: AtomicUsize,
    pub allocations: AtomicUsize,
}

/// Adds to a counter that has one writer, without the cost of a locked instruction.
fn add(counter: &AtomicUsize, amount: usize) {
    counter.store(counter.load(Relaxed).wrapping_add(amount), Relaxed);
}

impl Cache {
    pub const fn new() -> Self {
        Self {
            magazines: [const {
                Magazine {
                    blocks: FreeList::new(),
                    count: Cell::new(0),
                }
            }; CLASSES],
            used: AtomicUsize::new(0),
            allocations: AtomicUsize::new(0),
        }
    }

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
                .set(slab::take(class, BATCH, &magazine.blocks));
        }
        let block = magazine.blocks.pop()?;
        magazine.count.set(magazine.count.get() - 1);
        Some(block)
    }

    /// # Safety
    ///
    /// `block` is an unused block of `class`.
    #[inline]
    pub(super) unsafe fn release(&self, block: NonNull<u8>, class: Class) {
        let magazine = &self.magazines[class.0];
        if magazine.count.get() == 2 * BATCH {
            slab::give_back(class, BATCH, &magazine.blocks);
            magazine.count.set(BATCH);
        }
        // SAFETY: the caller's promise.
        unsafe { magazine.blocks.push(block) };
        magazine.count.set(magazine.count.get() + 1);
    }

    pub(super) fn empty(&self) {
        for (class, magazine) in self.magazines.iter().enumerate() {
            slab::give_back(Class(class), magazine.count.take(), &magazine.blocks);
        }
    }
}
