//! Allocas that do not fit their segment. Each gets a *block* of the heap.
//!
//! Compilers ask for a block and never say when it dies, so a function that is called in a loop
//! would use up the heap. So the first block of a frame *diverts* the frame: it keeps the return
//! address, and puts that of `__stacklet_release_blocks` in its place, the *slot*.
//!
//! Some frames end without reading the slot: gcc's realigned frames return through another copy of
//! the address, and an exception or a jump passes it by. Their blocks go at the next allocation from
//! that depth or above, or with their segment.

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
    pub next: Option<BlockRef>,
    /// One more than that of `next`, or 1. A scope notes the newest, to free only later ones.
    pub serial: usize,
    /// The address of the owning frame's return address. Newer blocks have the same or a lower one,
    /// so those of dead frames are always at the list's head.
    pub slot: usize,
    /// What the slot held, if this block diverted the frame.
    pub return_address: Option<NonZero<usize>>,
    /// The call that asked for it.
    pub pc: usize,
    /// The size, header included.
    pub bytes: usize,
}

/// A pointer to a live block.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(crate) struct BlockRef(pub NonNull<Block>);

impl Deref for BlockRef {
    type Target = Block;

    fn deref(&self) -> &Block {
        // SAFETY: a block is unlinked before it is freed, and its header never changes.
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
            next,
            serial: next.map_or(0, |block| block.serial) + 1,
            slot,
            return_address,
            pc: site.pc,
            bytes,
        };
        let block = BlockRef(memory.cast());
        // SAFETY: the memory is new and aligned, and the slot is as above.
        unsafe {
            block.0.write(header);
            (slot as *mut usize).write(release);
        }
        segment.blocks.set(Some(block));
        segment.slow_return.set(true);
        self.note_alloca_miss(slot, requested);

        self.block_bytes.set(self.block_bytes.get() + bytes);
        self.note_peak();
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
            return_address = block.return_address;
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
            if let Some(return_address) = block.return_address {
                // SAFETY: the slot is the caller's own, and is restored only if it is diverted.
                unsafe {
                    if block.slot == slot as usize && slot.read() == release {
                        slot.write(return_address.get());
                    }
                }
            }
        }
    }

    /// Frees the array that `site` has allocated before in this frame, and those in scopes within
    /// its own. To come back to an array's declaration, a program must have left its scope.
    ///
    /// # Safety
    ///
    /// `site.fp` is the frame pointer of a live frame on the current segment.
    pub(crate) unsafe fn free_earlier_array<P: Platform>(&self, site: Site, release: usize) {
        let slot = site.fp + 8;
        let earlier = core::iter::successors(self.current().blocks.get(), |block| block.next)
            .take_while(|block| block.slot <= slot)
            .find(|block| (block.slot, block.pc) == (slot, site.pc));
        if let Some(earlier) = earlier {
            // SAFETY: the caller's promise is the same.
            unsafe { self.rewind_blocks::<P>(earlier.serial - 1, site.fp, release) };
        }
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
        segment.blocks.set(block.next);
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
        Some(header)
    }
}
