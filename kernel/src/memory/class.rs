//! Size classes: steps of 16 bytes up to 1 KiB, then sixteen to each doubling up to 8 KiB, and one for
//! pages. So rounding up wastes under 16 bytes or under 6%. Larger allocations are not rounded.

use core::alloc::Layout;

use super::PAGE;
use crate::records::cpu::{CLASSES, Magazine};

const STEP: usize = 16;
/// The classes up to here have slabs. One of anything larger would leave too much unused at its end.
const LINEAR_END: usize = 1024;
const PER_DOUBLING: usize = 16;
pub(super) const LARGEST: usize = 8192;

#[derive(Clone, Copy)]
pub(super) struct Class {
    /// Where its magazine is among a cache's, in bytes. The commonest classes get that by one `and`.
    pub offset: usize,
    pub size: usize,
}

impl Class {
    pub const PAGE: Self = Self {
        offset: (CLASSES - 1) * size_of::<Magazine>(),
        size: PAGE.size(),
    };

    /// The smallest class that serves `layout`, which is not empty.
    #[inline(always)]
    pub fn of(layout: Layout) -> Option<Self> {
        // This rounds the size up to the alignment. Slabs align their slots as far as the size allows.
        let last_byte = (layout.size() - 1) | (layout.align() - 1);
        if last_byte < LINEAR_END {
            return Some(Self::holding(last_byte));
        }
        core::hint::cold_path();
        if layout.align() > super::arenas::ALIGN {
            let is_page = last_byte < PAGE.size() && layout.align() == PAGE.align();
            return is_page.then_some(Self::PAGE);
        }
        (last_byte < LARGEST).then(|| Self::holding(last_byte))
    }

    #[inline]
    const fn holding(last_byte: usize) -> Self {
        if last_byte < LINEAR_END {
            return Self {
                offset: last_byte / STEP * size_of::<Magazine>(),
                size: last_byte / STEP * STEP + STEP,
            };
        }
        let doublings = last_byte.ilog2() - LINEAR_END.ilog2();
        let step_log2 = last_byte.ilog2() - PER_DOUBLING.ilog2();
        // From `PER_DOUBLING` up to twice that.
        let steps = last_byte >> step_log2;
        let index = LINEAR_END / STEP + doublings as usize * PER_DOUBLING + steps - PER_DOUBLING;
        Self {
            offset: index * size_of::<Magazine>(),
            size: (steps + 1) << step_log2,
        }
    }

    pub fn all() -> impl Iterator<Item = Self> {
        let next = |class: &Self| (class.size < LARGEST).then(|| Self::holding(class.size));
        core::iter::successors(Some(Self::holding(0)), next).chain([Self::PAGE])
    }

    pub const fn index(self) -> usize {
        self.offset / size_of::<Magazine>()
    }

    pub fn is_page(self) -> bool {
        self.offset == Self::PAGE.offset
    }

    /// Whether its slots come from slabs, and not straight from arenas.
    pub fn has_slabs(self) -> bool {
        self.size <= LINEAR_END || self.is_page()
    }
}

const _: () = assert!(Class::holding(LARGEST - 1).index() + 1 == Class::PAGE.index());
