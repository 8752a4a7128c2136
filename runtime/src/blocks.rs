//! Allocas that do not fit their segment. Each gets a *block* of the heap.
//!
//! Compilers ask for a block and never say when it dies, so a function that is called in a loop
//! would use up the heap. So the first block of a frame *diverts* the frame: it keeps the return
//! address, and puts that of `__stacklet_release_blocks` in its place, the *slot*.
//!
//! Some frames end without reading the slot: gcc's realigned frames return through another copy of
//! the address, and an exception or a jump passes it by. Their blocks go at the next allocation from
//! that depth or above, or with their segment.

use core::cell::Cell;
use core::num::NonZero;
use core::ops::Deref;
use core::ptr::NonNull;

use crate::platform::observe;
use crate::segment::SegmentRef;
use crate::stack::Mode;
use crate::statistics::{BLOCKS_ALLOCATED, BLOCKS_LIVE};
use crate::{Cause, Event, Platform, Site, Stack};

/// The header in front of a block's bytes.
#[repr(C, align(16))]
pub(crate) struct Block {
    pub next: Cell<Option<BlockRef>>,
    /// More than that of `next`, and at least 1. A scope notes the newest, to free only later ones.
    pub serial: usize,
    /// The address of the owning frame's return address. Newer blocks have the same or a lower one,
    /// so those of dead frames are always at the list's head.
    pub slot: usize,
    /// What the slot held, if this is the frame's oldest block.
    pub return_address: Cell<Option<NonZero<usize>>>,
    /// The call that asked for it.
    pub pc: usize,
    /// The size, header included.
    pub bytes: usize,
    /// Whether it is known to be a variable-length array, which ends with its scope.
    pub is_array: bool,
}

/// A pointer to a live block.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(crate) struct BlockRef(pub NonNull<Block>);

impl Deref for BlockRef {
    type Target = Block;

    fn deref(&self) -> &Block {
        // SAFETY: a block is unlinked before it is freed. All fields that change are cells.
        unsafe { self.0.as_ref() }
    }
}

impl BlockRef {
    /// The bytes that the program sees.
    pub fn contents(self) -> core::ops::Range<usize> {
        let header = self.0.as_ptr() as usize;
        header + size_of::<Block>()..header + self.bytes
    }
}

impl Stack {
    /// Allocates a block for the frame at `site`, and diverts that frame to `release`.
    ///
    /// # Safety
    ///
    /// `site.fp` is the frame pointer of a live frame on the current segment.
    pub(crate) unsafe fn allocate_block<P: Platform>(
        &self,
        requested: usize,
        site: Site,
        release: usize,
        is_array: bool,
    ) -> usize {
        let segment = self.current();
        let slot = site.fp + 8;
        // SAFETY: a frame's return address lies just above its frame pointer.
        let in_slot = unsafe { (slot as *const usize).read() };
        let return_address = NonZero::new(in_slot).filter(|_| in_slot != release);
        // Blocks of deeper frames are left over. Two allocas with one slot may come from one call or
        // from two. If the slot is diverted already, it is the same call and its blocks are live. If
        // not, they are left over too.
        self.free_blocks_below::<P>(segment, slot + usize::from(return_address.is_some()));

        let (memory, bytes) = self
            .block_memory::<P>(requested)
            .unwrap_or_else(|cause| self.overflow::<P>(cause, requested, site));
        let next = segment.blocks.get();
        let header = Block {
            next: Cell::new(next),
            serial: next.map_or(0, |block| block.serial) + 1,
            slot,
            return_address: Cell::new(return_address),
            pc: site.pc,
            bytes,
            is_array,
        };
        let block = BlockRef(memory.cast());
        // SAFETY: the memory is new and aligned, and the slot is as above.
        unsafe {
            block.0.write(header);
            (slot as *mut usize).write(release);
        }
        segment.blocks.set(Some(block));
        segment.set_slow_return(true);

        self.block_bytes.set(self.block_bytes.get() + bytes);
        self.note_peak();
        // The fast path to a spare does not look at the budget, which has just become tighter.
        let spares = segment
            .and_newer()
            .last()
            .map_or(0, |last| last.total.get() - segment.total.get());
        if spares > self.budget_left() {
            self.free_after::<P>(segment);
        }
        BLOCKS_ALLOCATED.increment();
        BLOCKS_LIVE.increment();
        let bytes = requested;
        observe::<P>(self, Event::Alloca { site, bytes });
        block.contents().start
    }

    fn block_memory<P: Platform>(&self, requested: usize) -> Result<(NonNull<u8>, usize), Cause> {
        if self.mode.get() == Mode::Fixed {
            return Err(Cause::Fixed);
        }
        let bytes = self.within_budget(requested, size_of::<Block>())?;
        Ok((P::allocate(bytes).ok_or(Cause::NoMemory)?, bytes))
    }

    /// Frees the blocks of the frame that returned through `slot`, and gives its return address.
    pub(crate) fn release_blocks<P: Platform>(&self, slot: usize) -> usize {
        let mut return_address = None;
        while let Some(block) = self.pop_block::<P>(self.current(), |block| block.slot <= slot) {
            return_address = block.return_address.get();
        }
        return_address
            .expect("the oldest block of a diverted frame has its return address")
            .get()
    }

    /// Frees the blocks that the frame at `fp` has allocated since the block with serial `mark`.
    ///
    /// # Safety
    ///
    /// `fp` is the frame pointer of a live frame on the current segment.
    pub(crate) unsafe fn rewind_blocks<P: Platform>(&self, mark: usize, fp: usize, release: usize) {
        let slot = (fp + 8) as *mut usize;
        let is_newer = |block: &Block| block.serial > mark && block.slot <= slot as usize;
        while let Some(block) = self.pop_block::<P>(self.current(), is_newer) {
            if let Some(return_address) = block.return_address.get() {
                // SAFETY: the slot is the caller's own, and is restored only if it is diverted.
                unsafe {
                    if block.slot == slot as usize && slot.read() == release {
                        slot.write(return_address.get());
                    }
                }
            }
        }
    }

    /// Frees the array that `site` has allocated before in this frame, and the arrays in scopes within
    /// its own: to come back to a declaration, a program must have left its scope. Blocks from
    /// `alloca` stay, however new they are.
    ///
    /// # Safety
    ///
    /// `site.fp` is the frame pointer of a live frame on the current segment.
    pub(crate) unsafe fn free_earlier_array<P: Platform>(&self, site: Site, release: usize) {
        let (segment, slot) = (self.current(), (site.fp + 8) as *mut usize);
        self.free_blocks_below::<P>(segment, slot as usize);
        let earlier = self.blocks_of(site.fp).find(|block| block.pc == site.pc);
        // SAFETY: the slot is the caller's own. If it is not diverted, the blocks are another call's.
        let Some(earlier) = earlier.filter(|_| unsafe { slot.read() } == release) else {
            return;
        };
        let (first_dead, mut kept) = (earlier.serial, None::<BlockRef>);
        let mut next = segment.blocks.get();
        while let Some(block) = next.filter(|block| block.serial >= first_dead) {
            next = block.next.get();
            if !block.is_array {
                kept = Some(block);
                continue;
            }
            kept.as_ref()
                .map_or(&segment.blocks, |kept| &kept.next)
                .set(next);
            match (self.free_block::<P>(block).return_address.get(), kept) {
                (None, _) => {}
                (address, Some(oldest)) => oldest.return_address.set(address),
                // SAFETY: as above, and the frame has no block left.
                (Some(address), None) => unsafe { slot.write(address.get()) },
            }
        }
    }

    /// The blocks of the frame at `fp`, newest first, if they are the current segment's newest.
    fn blocks_of(&self, fp: usize) -> impl Iterator<Item = BlockRef> {
        core::iter::successors(self.current().blocks.get(), |block| block.next.get())
            .take_while(move |block| block.slot == fp.wrapping_add(8))
    }

    /// How many live blocks the call at `site` has allocated for its frame.
    pub(crate) fn blocks_from(&self, site: Site) -> usize {
        let blocks = self.blocks_of(site.fp);
        blocks.filter(|block| block.pc == site.pc).count()
    }

    /// Frees the blocks of the frames on `segment` that lie below `sp`.
    #[inline]
    pub(crate) fn free_blocks_below<P: Platform>(&self, segment: SegmentRef, sp: usize) {
        while self
            .pop_block::<P>(segment, |block| block.slot < sp)
            .is_some()
        {}
    }

    /// Frees the newest block of `segment` if it `is_dead`, and returns its header.
    #[inline]
    fn pop_block<P: Platform>(
        &self,
        segment: SegmentRef,
        is_dead: impl Fn(&Block) -> bool,
    ) -> Option<Block> {
        let block = segment.blocks.get().filter(|block| is_dead(block))?;
        segment.blocks.set(block.next.get());
        Some(self.free_block::<P>(block))
    }

    /// Frees a block that nothing points to any more, and returns its header.
    fn free_block<P: Platform>(&self, block: BlockRef) -> Block {
        // SAFETY: the block is one allocation, now unlinked. Its header is read before it goes.
        let header = unsafe {
            let header = block.0.read();
            P::release(block.0.cast(), header.bytes);
            header
        };
        // A coroutine may have allocated the block on another thread, and then this count lacks it.
        let left = self.block_bytes.get().saturating_sub(header.bytes);
        self.block_bytes.set(left);
        BLOCKS_LIVE.decrement();
        header
    }
}
