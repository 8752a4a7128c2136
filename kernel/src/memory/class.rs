//! Size classes: steps of 32 bytes up to 1 KiB, then four to each doubling up to 8 KiB.

use core::alloc::Layout;

use crate::records::cpu::CLASSES;

const STEP: usize = 32;
const LINEAR_END: usize = 1024;
const LINEAR_CLASSES: usize = LINEAR_END / STEP;
const LARGEST: usize = 8192;

/// Slots start at a multiple of this in their slab.
pub(super) const MAX_ALIGN: usize = 64;

const _: () = assert!(CLASSES == LINEAR_CLASSES + 4 * (LARGEST / LINEAR_END).ilog2() as usize);

#[derive(Clone, Copy)]
pub(super) struct Class(pub usize);

impl Class {
    /// The smallest class that serves `layout`.
    #[inline]
    pub fn of(layout: Layout) -> Option<Self> {
        if layout.size() > LARGEST || layout.align() > MAX_ALIGN {
            return None;
        }
        // A class that is a multiple of the alignment has only aligned slots.
        let last_byte = layout.size().saturating_sub(1) | (layout.align() - 1);
        if last_byte < LINEAR_END {
            return Some(Self(last_byte / STEP));
        }
        let doublings = (last_byte / LINEAR_END).ilog2() as usize;
        let quarter = (last_byte >> doublings) % LINEAR_END / (LINEAR_END / 4);
        Some(Self(LINEAR_CLASSES + 4 * doublings + quarter))
    }

    #[inline]
    pub fn size(self) -> usize {
        match self.0.checked_sub(LINEAR_CLASSES) {
            None => (self.0 + 1) * STEP,
            Some(above) => (LINEAR_END / 4 * (5 + above % 4)) << (above / 4),
        }
    }
}
