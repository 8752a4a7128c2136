//! `__splitstack_find`: the live parts of a stack, for a conservative collector.

use core::ptr::NonNull;

use super::Context;
use crate::blocks::BlockRef;
use crate::segment::SegmentRef;

/// A walk's cursor is a segment and its lowest live address, or a block (tagged so) and its
/// segment, or the end.
const BLOCK_TAG: usize = 1;
const END: usize = 2;

/// Returns the live range at a cursor, and the next cursor. Unlike libgcc's, the walk includes
/// alloca blocks, since they can hold the only pointer to an object.
pub(super) unsafe extern "C" fn find(
    cursor: usize,
    position: usize,
    len: *mut usize,
    next_cursor: *mut usize,
    next_position: *mut usize,
) -> usize {
    if cursor == END {
        return 0;
    }
    let at_block = cursor & BLOCK_TAG != 0;
    // SAFETY: the cursor came from this function or its callers, and its frames are still live.
    unsafe {
        let Some(segment) = SegmentRef::from_top(if at_block { position } else { cursor }) else {
            return 0;
        };
        let (range, block) = if at_block {
            let block = BlockRef(NonNull::new_unchecked((cursor ^ BLOCK_TAG) as *mut _));
            (block.contents(), block.next.get())
        } else {
            (position..segment.top(), segment.blocks.get())
        };
        (*next_cursor, *next_position) = match (block, segment.prev) {
            (Some(block), _) => (block.0.as_ptr() as usize | BLOCK_TAG, segment.top()),
            (None, Some(prev)) => (prev.top(), segment.entered_from.get()),
            (None, None) => (END, 0),
        };
        *len = range.len();
        range.start
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __splitstack_find_context(
    context: &Context,
    len: *mut usize,
    next_cursor: *mut usize,
    next_position: *mut usize,
    initial_sp: *mut usize,
) -> usize {
    // SAFETY: the context's frames are suspended, and the pointers are the caller's.
    unsafe {
        // libgcc needs this to find the end of a thread's first stack. Ours has a header.
        initial_sp.write(0);
        find(context.current, context.sp, len, next_cursor, next_position)
    }
}
