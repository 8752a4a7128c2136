//! libgcc's `__splitstack_*` interface, for coroutine libraries and conservative collectors. A
//! *context* is what such a library saves of a coroutine's stack.

mod find;
mod signals;

use core::cell::Cell;
use core::mem::{MaybeUninit, offset_of};

use crate::segment::{HEADER, Segment, SegmentRef};
use crate::service::Kind;
use crate::{Stack, asm};

asm::runtime_asm!(
    "contexts.s";
    stack_bytes = const size_of::<Stack>(),
    stack_signals = const offset_of!(Stack, signals_unblocked),
    first = const offset_of!(Segment, first),
    context_current = const offset_of!(Context, current),
    context_first = const offset_of!(Context, first),
    context_sp = const offset_of!(Context, sp),
    context_signals = const offset_of!(Context, signals_unblocked),
    find = sym find::find,
);

/// What we keep in the ten pointers that the caller gives us.
#[repr(C)]
struct Context {
    current: usize,
    first: usize,
    sp: usize,
    signals_unblocked: Cell<bool>,
}

/// XORed with its address, this marks the top of a stack from `__splitstack_makecontext`. Programs
/// hand such a stack on to `makecontext`, which would otherwise put a second header under the first,
/// and the segments that grew from that one would never be freed.
const SEAL: usize = 0x5EA1_5EA1_5EA1_5EA1;

fn copy_of_stack() -> Stack {
    unsafe extern "C" {
        fn __stacklet_copy_stack(to: *mut Stack);
    }
    let mut copy = MaybeUninit::uninit();
    // SAFETY: the routine fills it from the thread's own.
    unsafe {
        __stacklet_copy_stack(copy.as_mut_ptr());
        copy.assume_init()
    }
}

/// Makes a program's own memory the first segment of a coroutine, for `makecontext`. Returns the
/// segment, which is also the initial stack pointer.
#[unsafe(no_mangle)]
unsafe extern "C" fn __stacklet_adopt_stack(base: usize, size: usize) -> usize {
    let stack = copy_of_stack();
    let end = (base + size) & !15;
    assert!(
        end >= base + stack.reserve() + HEADER + 64,
        "a context's stack is too small even for the reserve: give it at least 1 KiB"
    );
    // SAFETY: the caller gives us this memory, and it is large enough.
    unsafe {
        if seal(end).replace(0) == end ^ SEAL {
            return end;
        }
        stack.start_chain(base, end - base, 0).top()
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
        let lowest = first.base + usize::from(first.tripwire);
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
        // Only the first segments that we allocated have a tripwire.
        let is_ours = first.tripwire != 0;
        if is_ours {
            seal(first.top()).write(0);
        }
        asm::__stacklet_request(first.top(), is_ours.into(), Kind::EmptyChain);
        context.write_bytes(0, 1);
    }
}
