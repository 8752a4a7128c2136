//! What the assembly asks of Rust. A thread pushes a [`Request`] and has it served on the system
//! stack.

use crate::grow::{ARGUMENT_ALIGN, Split};
use crate::segment::SegmentRef;
use crate::{Platform, Site, Stack, Usage, asm};

/// What to do, and what the two operands mean.
#[derive(Clone, Copy)]
#[repr(usize)]
pub(crate) enum Kind {
    /// Frame bytes, argument bytes.
    Grow,
    /// The same, for unchecked code. The frame includes the large stack.
    GrowForUnchecked,
    /// Frame bytes, and a word that is only kept.
    GrowQuick,
    /// The same, but it may be refused.
    Wish,
    /// No operands.
    Shrink,
    /// Size, and whether it is for a variable-length array. Answers with the block.
    AllocateBlock,
    /// No operands.
    ReleaseBlocks,
    /// Mark.
    RewindBlocks,
    /// Target segment or 0.
    Resume,
    /// Where to write a [`Usage`].
    Measure,
    /// Size. Answers with a first segment, or 0.
    MakeChain,
    /// First segment, and whether to free it too.
    EmptyChain,
}

/// A request, with the frame of the routine that pushed it.
#[repr(C)]
pub struct Request {
    pub(crate) kind: Kind,
    /// Also takes the answer.
    pub(crate) a: usize,
    pub(crate) b: usize,
    pub(crate) saved_rbp: usize,
    return_address: usize,
}

/// Carries out a request for the thread that owns `stack`.
///
/// # Safety
///
/// `request` is at the stack pointer of that thread, which waits in the runtime's assembly.
pub unsafe fn serve<P: Platform>(request: *mut Request, stack: &Stack) {
    // SAFETY: the assembly pushed the request, and each kind's operands are as `Kind` says.
    unsafe {
        let Request { kind, a, b, .. } = *request;
        let site = Site {
            pc: (*request).return_address,
            sp: request.add(1) as usize,
            fp: (*request).saved_rbp,
        };
        let release = asm::release_blocks_address();
        let split = |frame, arguments| Split {
            frame,
            arguments,
            site,
            wants_room: asm::wants_room(site.pc, *(site.sp as *const usize)),
            is_unchecked: matches!(kind, Kind::GrowForUnchecked),
        };
        match kind {
            Kind::Grow => stack.grow::<P>(split(a, b)),
            // Its way in aligns the arguments even if there are none.
            Kind::GrowForUnchecked => stack.grow::<P>(split(a + ARGUMENT_ALIGN, b)),
            Kind::GrowQuick => stack.grow::<P>(split(a, 0)),
            Kind::Wish => stack.wish::<P>(split(a, 0)),
            Kind::Shrink => stack.shrink::<P>(site),
            Kind::AllocateBlock => {
                if b != 0 {
                    stack.free_earlier_array::<P>(site, release);
                }
                (*request).a = stack.allocate_block::<P>(a, site, release, b != 0);
            }
            Kind::ReleaseBlocks => {
                (*request).return_address = stack.release_blocks::<P>(site.sp - 8);
            }
            Kind::RewindBlocks => stack.rewind_blocks::<P>(a, site.fp, release),
            Kind::Resume => stack.resume::<P>(SegmentRef::from_top(a), site),
            Kind::Measure => (a as *mut Usage).write(stack.usage(site.sp)),
            Kind::MakeChain => (*request).a = stack.make_chain::<P>(a).map_or(0, SegmentRef::top),
            Kind::EmptyChain => {
                if let Some(first) = SegmentRef::from_top(a) {
                    stack.empty_chain::<P>(first);
                    if b != 0 {
                        stack.free_segment::<P>(first);
                    }
                }
            }
        }
    }
}
