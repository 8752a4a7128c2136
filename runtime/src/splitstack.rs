//! libgcc's `__splitstack_*` interface, for coroutine libraries and conservative collectors. The
//! three functions that must not split are in `asm/contexts.s`.

use core::cell::Cell;
use core::ffi::c_int;
use core::ptr::NonNull;

use crate::blocks::BlockRef;
use crate::segment::{CANARY_BYTES, HEADER, SegmentRef};
use crate::service::Kind;
use crate::{Platform, Stack, asm};

/// What we keep in the ten pointers that the caller gives us.
#[repr(C)]
pub(crate) struct Context {
    pub current: usize,
    pub first: usize,
    pub sp: usize,
    pub signals_unblocked: Cell<bool>,
}

/// XORed with its address, this marks the top of a stack from `__splitstack_makecontext`.
const SEAL: usize = 0x5EA1_5EA1_5EA1_5EA1;

fn stack() -> &'static Stack {
    // SAFETY: callers use it at once, on the thread that it belongs to.
    unsafe { &*asm::__stacklet_stack_address().cast() }
}

impl Stack {
    /// Allocates the first segment of a coroutine, with room for `bytes`.
    pub(crate) fn make_chain<P: Platform>(&self, bytes: usize) -> Option<SegmentRef> {
        let bytes = self.segment_bytes_for(bytes).ok()?;
        let base = self.allocate_segment::<P>(bytes)?;
        // SAFETY: the memory is new, and `bytes` covers canary, reserve and header.
        Some(unsafe { self.start_chain(base, bytes, CANARY_BYTES) })
    }
}

/// Makes a program's own memory the first segment of a coroutine, for `makecontext`. Returns the
/// segment, which is also the initial stack pointer.
#[unsafe(no_mangle)]
unsafe extern "C" fn __stacklet_adopt_stack(base: usize, size: usize) -> usize {
    let end = (base + size) & !15;
    assert!(
        end >= base + stack().reserve() + HEADER + 64,
        "a context's stack is too small even for the reserve: give it at least 1 KiB"
    );
    // SAFETY: the caller gives us this memory, and it is large enough.
    unsafe {
        if seal(end).replace(0) == end ^ SEAL {
            return end;
        }
        stack().start_chain(base, end - base, 0).top()
    }
}

fn seal(top: usize) -> *mut usize {
    (top - 8) as *mut usize
}

/// Points `context` at the empty segment `top`, and describes that to the caller.
unsafe fn offer(top: usize, context: *mut Context, size: *mut usize) -> usize {
    // SAFETY: `top` is 0 or a first segment with no frames, and the pointers are the caller's.
    unsafe {
        let Some(first) = SegmentRef::from_top(top) else {
            return 0;
        };
        ((*context).current, (*context).first, (*context).sp) = (top, top, top);
        seal(top).write(top ^ SEAL);
        let lowest = first.base + usize::from(first.canary);
        if let Some(size) = size.as_mut() {
            *size = top - lowest;
        }
        lowest
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __splitstack_makecontext(
    bytes: usize,
    context: *mut Context,
    size: *mut usize,
) -> usize {
    // SAFETY: the caller gives us the context, for which all zero bytes are valid.
    unsafe {
        context.write_bytes(0, 1);
        let top = asm::__stacklet_request(bytes, 0, Kind::MakeChain);
        offer(top, context, size)
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __splitstack_resetcontext(context: *mut Context, size: *mut usize) -> usize {
    // SAFETY: the caller is done with the frames of this context.
    unsafe {
        asm::__stacklet_request((*context).first, 0, Kind::EmptyChain);
        offer((*context).first, context, size)
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __splitstack_releasecontext(context: *mut Context) {
    // SAFETY: the caller is done with this context.
    unsafe {
        let Some(first) = SegmentRef::from_top((*context).first) else {
            return;
        };
        // Only the first segments that we allocated have a canary.
        let is_ours = first.canary != 0;
        if is_ours {
            seal(first.top()).write(0);
        }
        asm::__stacklet_request(first.top(), is_ours.into(), Kind::EmptyChain);
        context.write_bytes(0, 1);
    }
}

/// No split here ever blocks signals, so the flag is only kept for whoever reads it back.
fn exchange_flag(unblocked: &Cell<bool>, new: Option<&Cell<c_int>>, old: Option<&Cell<c_int>>) {
    let was_unblocked = unblocked.get();
    if let Some(new) = new {
        unblocked.set(new.get() == 0);
    }
    if let Some(old) = old {
        old.set((!was_unblocked).into());
    }
}

#[unsafe(no_mangle)]
extern "C" fn __splitstack_block_signals(new: Option<&Cell<c_int>>, old: Option<&Cell<c_int>>) {
    exchange_flag(&stack().signals_unblocked, new, old);
}

#[unsafe(no_mangle)]
extern "C" fn __splitstack_block_signals_context(
    context: &Context,
    new: Option<&Cell<c_int>>,
    old: Option<&Cell<c_int>>,
) {
    exchange_flag(&context.signals_unblocked, new, old);
}

/// A walk's cursor is a segment and its lowest live address, or a block (tagged so) and its
/// segment, or the end.
const BLOCK_TAG: usize = 1;
const END: usize = 2;

/// Returns the live range at a cursor, and the next cursor. Unlike libgcc's, the walk includes
/// alloca blocks, since they can hold the only pointer to an object.
pub(crate) unsafe extern "C" fn find(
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
            (block.contents(), block.next)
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
