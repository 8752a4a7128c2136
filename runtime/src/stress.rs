//! Segments for stress runs.
//!
//! In an ordinary run few calls split, and most segments have bytes to spare, so a register that a
//! split loses or a frame that outgrows its check goes unnoticed. Under stress each call gets a
//! segment of its own: poisoned, an exact fit, and with a limit that sends the next call to another.
//! That limit lies at the end of a large frame, and no higher. An array in the frame may be a
//! coroutine's stack, and checks must pass there.

use crate::grow::{ARGUMENT_ALIGN, Split};
use crate::segment::{HEADER, SegmentRef};
use crate::{Cause, Platform, Stack};

const POISON: u8 = 0xA5;

/// A check compares `rsp` itself for any frame smaller than this, so such a frame has no claim to
/// more than the reserve.
const SMALL_FRAME: usize = 256;

impl Stack {
    pub(crate) fn allocate_exact<P: Platform>(&self, split: &Split) -> Result<SegmentRef, Cause> {
        let frame = match split.frame {
            // LLVM's check fails where a frame ends exactly at the limit.
            frame if split.wants_room => frame.saturating_add(1),
            small if small < SMALL_FRAME => 1,
            frame => frame,
        };
        let bytes = self.segment_bytes_for(Split { frame, ..*split }.needs())?;
        let base = self.allocate_segment::<P>(bytes).ok_or(Cause::NoMemory)?;

        let entry = entry_sp(base + bytes - HEADER, split);
        let under_entry = frame + self.reserve();
        // Whatever rounding left over joins the tripwire, so that it starts right below the reserve.
        let tripwire = entry - under_entry - base;
        let prev = Some(self.current());
        // SAFETY: the memory is new, and `bytes` covers tripwire, reserve and header.
        Ok(unsafe {
            (base as *mut u8).write_bytes(POISON, bytes);
            SegmentRef::create(base, bytes, tripwire, self.reserve(), prev, false)
        })
    }
}

/// Where `__morestack` will have `rsp` when the body starts, on a segment with this `top`.
pub(crate) fn entry_sp(top: usize, split: &Split) -> usize {
    if split.arguments == 0 {
        return top - 8;
    }
    let (old, highest) = (split.site.sp + 8, top - split.arguments);
    let slack = ARGUMENT_ALIGN - old.wrapping_sub(highest) % ARGUMENT_ALIGN;
    highest - slack - 8
}
