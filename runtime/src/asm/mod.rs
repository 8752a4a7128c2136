//! The unchecked half of the runtime: all that runs on a thread's stack when it has no room.
//!
//! | File | Holds |
//! |---|---|
//! | `morestack.s` | a split, and the return from it |
//! | `service.s` | the way to the system stack, and to Rust |
//! | `alloca.s` | allocas that do not fit |
//! | `unchecked.s` | the ways into unchecked code |
//! | `jumps.s` | the end of a `longjmp` |
//! | `vectors.s` | the choice between XSAVE and FXSAVE |
//! | `variables.s` | what the link step reads and fills |
//! | `shared.s`, `tcb.s`, `macros.rs` | the macros that those are written with |

mod macros;

use core::mem::offset_of;
use core::sync::atomic::AtomicUsize;

use crate::Stack;
use crate::blocks::Block;
use crate::callback::Callback;
use crate::segment::Segment;
use crate::service::Kind;

/// Defines the assembler macros that find the running thread's `Stack`.
#[cfg(not(feature = "hosted"))]
macro_rules! stack_access {
    () => {
        include_str!("../asm/tcb.s")
    };
}
#[cfg(feature = "hosted")]
pub(crate) use crate::hosted::stack_access;
#[cfg(not(feature = "hosted"))]
pub(crate) use stack_access;

/// `global_asm!` for files of the runtime: each of them may use the macros of `shared.s`. Its
/// caller is in a folder beside this one, or in this one.
macro_rules! runtime_asm {
    ($($file:literal),+; $($operands:tt)*) => {
        core::arch::global_asm!(
            $crate::asm_macros!(),
            // Link-time optimisation joins all assembly, and a macro may be defined only once.
            ".ifndef .Lstacklet_tcb_stack",
            ".set .Lstacklet_tcb_stack, {tcb_stack}",
            $crate::asm::stack_access!(),
            include_str!("../asm/shared.s"),
            ".endif",
            $(include_str!($file),)+
            tcb_limit = const $crate::tcb::LIMIT,
            tcb_stack = const core::mem::offset_of!($crate::Tcb, stack),
            stack_current = const core::mem::offset_of!($crate::Stack, current),
            limit = const core::mem::offset_of!($crate::segment::Segment, limit),
            base = const core::mem::offset_of!($crate::segment::Segment, base),
            $($operands)*
        );
    };
}
pub(crate) use runtime_asm;

runtime_asm!(
    "variables.s", "morestack.s", "unchecked.s", "alloca.s", "jumps.s", "service.s";
    has_vectors = const cfg!(all(target_feature = "sse", not(feature = "no-vectors"))) as u8,
    stack_splits = const offset_of!(Stack, splits),
    stack_grants_wishes = const offset_of!(Stack, grants_wishes),
    next = const offset_of!(Segment, next),
    spare_room = const offset_of!(Segment, spare_room),
    entered_from = const offset_of!(Segment, entered_from),
    blocks = const offset_of!(Segment, blocks),
    way_back = const offset_of!(Segment, way_back),
    takes_unchecked = const offset_of!(Segment, takes_unchecked),
    block_serial = const offset_of!(Block, serial),
    argument_align = const crate::grow::ARGUMENT_ALIGN,
    grow = const Kind::Grow as usize,
    grow_quick = const Kind::GrowQuick as usize,
    grow_for_unchecked = const Kind::GrowForUnchecked as usize,
    wish = const Kind::Wish as usize,
    shrink = const Kind::Shrink as usize,
    allocate_block = const Kind::AllocateBlock as usize,
    release_blocks = const Kind::ReleaseBlocks as usize,
    rewind_blocks = const Kind::RewindBlocks as usize,
    resume = const Kind::Resume as usize,
);

#[cfg(all(target_feature = "sse", not(feature = "no-vectors")))]
core::arch::global_asm!(crate::asm_macros!(), include_str!("vectors.s"));

crate::routines_that_call_back! {
    pub(crate) fn __stacklet_ensure(data: *mut (), bytes: usize, callback: Callback);
    pub(crate) fn __stacklet_with_buffer(data: *mut (), bytes: usize, callback: Callback<*mut u8>);
}

unsafe extern "C" {
    /// Serves the runtime's request. See [`Platform::on_system_stack`](crate::Platform).
    #[link_name = "__stacklet_service"]
    pub fn service();

    pub(crate) fn __stacklet_request(a: usize, b: usize, kind: Kind) -> usize;

    pub(crate) safe static __stacklet_large_stack: AtomicUsize;
    pub(crate) safe static __stacklet_argument_bytes: AtomicUsize;
    safe static __stacklet_reserve: usize;
    safe static __stacklet_guarded_reserve: usize;
    safe static __stacklet_guarded_slack: usize;

    // Labels in the code, of which only the addresses matter.
    safe static __morestack: u8;
    safe static __morestack_end: u8;
    safe static __morestack_return: u8;
    safe static __stacklet_ensure_return: u8;
    safe static __stacklet_release_blocks: u8;
}

/// The bytes under every limit in this image, without a thread's extra reserve.
#[inline]
pub fn reserve() -> usize {
    __stacklet_reserve
}

/// The installed platform's [`GUARDED_RESERVE`](crate::Platform::GUARDED_RESERVE).
#[inline]
pub(crate) fn guarded_reserve() -> usize {
    __stacklet_guarded_reserve
}

/// The room that the link step wants in each guarded segment, for code that must not split. It is 0
/// unless the program may have a coroutine's stack in a local array.
#[inline]
pub(crate) fn guarded_slack() -> usize {
    __stacklet_guarded_slack
}

/// Whether a thread that was interrupted at `pc` may be between two segments. Its spares must then
/// be left alone: it may have chosen one already, and would go on in freed memory.
pub fn is_switching(pc: usize) -> bool {
    (&raw const __morestack as usize..&raw const __morestack_end as usize).contains(&pc)
}

/// The return address of a frame that owns alloca blocks.
#[inline]
pub(crate) fn release_blocks_address() -> usize {
    &raw const __stacklet_release_blocks as usize
}

/// Whether the split at `pc`, in a function that returns to `caller`, must leave room for further
/// calls even under stress, where every call splits again. `ensure` has promised that room. And a
/// function that returns straight to `__morestack` was reached by a tail call: a loop of those never
/// returns, so it would take one more segment on every turn.
#[inline]
pub(crate) fn wants_room(pc: usize, caller: usize) -> bool {
    pc == &raw const __stacklet_ensure_return as usize
        || caller == &raw const __morestack_return as usize
}
