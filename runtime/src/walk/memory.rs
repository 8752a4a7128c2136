//! What a walk may read. A damaged stack can hold any bytes, in its segments' headers too.

use core::ops::Range;

use crate::blocks::Block;
use crate::segment::{HEADER, SegmentRef};

/// Whether the given bytes can be read: they are mapped, or will be when they are touched.
pub type IsMapped = fn(Range<usize>) -> bool;

/// The part of a thread's stack that a walk has not yet left.
#[derive(Clone)]
pub(super) struct Memory {
    is_mapped: IsMapped,
    /// A stack that the walk starts on before it reaches the segments. Empty once it has.
    pub other_stack: Range<usize>,
    pub segment: Option<SegmentRef>,
    /// The segment before that one, if its header is sound.
    pub older: Option<SegmentRef>,
    /// The newest alloca block of `segment` that may belong to a frame yet to come, or 0.
    block: usize,
}

impl Memory {
    /// The stack of a thread that stands at `sp`, and whose current segment is `current`.
    pub fn new(current: Option<SegmentRef>, sp: usize, is_mapped: IsMapped) -> Self {
        let mut memory = Self {
            is_mapped,
            other_stack: 0..0,
            segment: None,
            older: None,
            block: 0,
        };
        memory.enter(current.filter(|&current| is_sound(current, is_mapped)));
        // In mid-split or mid-jump, the current segment is newer than that of `sp`. In mid-return
        // it is older, and all that is left to read is on it.
        let mut found = memory.clone();
        while found.segment.is_some() {
            if found.is_on_segment(sp) {
                return found;
            }
            found.leave_segment();
        }
        memory
    }

    fn enter(&mut self, segment: Option<SegmentRef>) {
        self.segment = segment;
        // Totals fall along a chain, so no damage can make it a circle.
        self.older = segment.and_then(|newer| {
            let is_older = |older: &SegmentRef| older.total.get() < newer.total.get();
            let is_sound = |older: &SegmentRef| is_sound(*older, self.is_mapped);
            newer.prev.filter(is_sound).filter(is_older)
        });
        let block = segment.and_then(|segment| segment.blocks.get());
        self.block = block.map_or(0, |block| block.0.as_ptr() as usize);
    }

    pub fn leave_segment(&mut self) {
        self.enter(self.older);
    }

    pub fn is_on_segment(&self, sp: usize) -> bool {
        self.segment.is_some_and(|segment| segment.contains(sp))
    }

    /// The bounds of the stack or segment that a frame at `sp` is on.
    pub fn bounds(&self, sp: usize) -> Option<Range<usize>> {
        if self.other_stack.contains(&sp) {
            return Some(self.other_stack.clone());
        }
        let mut segments = self.segment.into_iter().chain(self.older);
        let segment = segments.find(|segment| segment.contains(sp))?;
        Some(segment.base..segment.top())
    }

    /// Whether the word at `address` is on the stack.
    pub fn holds(&self, address: usize) -> bool {
        address.is_multiple_of(8) && self.bounds(address).is_some_and(|b| address < b.end)
    }

    pub fn read(&self, address: usize) -> Option<usize> {
        // SAFETY: the word is aligned and within a stack that is mapped.
        self.holds(address)
            .then(|| unsafe { (address as *const usize).read() })
    }

    /// The return address that was in `slot` before an alloca diverted its frame.
    pub fn diverted_from(&mut self, slot: usize) -> Option<usize> {
        let mut serial = usize::MAX;
        while is_readable(self.block, size_of::<Block>(), self.is_mapped) {
            // SAFETY: the header is mapped and aligned, and any bytes are valid for its fields.
            let block = unsafe { &*(self.block as *const Block) };
            if block.serial >= serial || block.slot > slot {
                break;
            }
            serial = block.serial;
            self.block = block.next.get().map_or(0, |next| next.0.as_ptr() as usize);
            if block.slot == slot && block.return_address.get().is_some() {
                return block.return_address.get().map(usize::from);
            }
        }
        None
    }
}

fn is_readable(header: usize, bytes: usize, is_mapped: IsMapped) -> bool {
    let end = header.checked_add(bytes);
    header != 0 && header.is_multiple_of(16) && end.is_some_and(|end| is_mapped(header..end))
}

fn is_sound(segment: SegmentRef, is_mapped: IsMapped) -> bool {
    is_readable(segment.top(), HEADER, is_mapped)
        && segment.base < segment.top()
        && is_mapped(segment.base..segment.top())
}
