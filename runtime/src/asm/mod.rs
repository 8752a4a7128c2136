//! The unchecked half of the runtime: all that runs on a thread's stack when it has no room.

use core::arch::global_asm;
use core::mem::offset_of;
use core::sync::atomic::AtomicUsize;

use crate::blocks::Block;
use crate::segment::Segment;
use crate::service::Kind;
use crate::splitstack::{self, Context};
use crate::{Stack, Tcb};

/// Assembler macros for code that switches stacks, as a template string for `global_asm!`.
///
/// - `stacklet_function NAME` and `stacklet_end NAME` enclose a global function that the link step
///   proves but never rewrites. Inside, `stacklet_frame` and `stacklet_leave` push and pop an
///   `rbp` frame, with its unwind information.
/// - `stacklet_switch BYTES`: the next instruction puts `rsp` on a stack where unchecked code may
///   use `BYTES`. 0 stands for a stack pointer above the limit in force.
/// - `stacklet_entry BYTES`: the hardware or a loader enters here, with `BYTES` of stack.
/// - `stacklet_resume`: the code from here on resumes another context.
#[macro_export]
macro_rules! asm_macros {
    () => {
        r#"
        .ifndef .Lstacklet_macros
        .set .Lstacklet_macros, 1
        .macro stacklet_function name
            .pushsection .text.stacklet.\name, "ax", @progbits
            .p2align 4
            .globl \name
            .type \name, @function
            \name:
            .cfi_startproc
        .endm
        .macro stacklet_end name
            .cfi_endproc
            .size \name, . - \name
            .popsection
        .endm
        .macro stacklet_frame
            push rbp
            .cfi_def_cfa_offset 16
            .cfi_offset rbp, -16
            mov rbp, rsp
            .cfi_def_cfa_register rbp
        .endm
        .macro stacklet_leave
            leave
            .cfi_def_cfa rsp, 8
            .cfi_restore rbp
        .endm
        .macro stacklet_note kind, bytes
            .Lstacklet_note\@:
            .pushsection .stacklet.proof, "", @progbits
            .quad \kind, .Lstacklet_note\@, \bytes
            .popsection
        .endm
        .macro stacklet_switch bytes
            stacklet_note 1, \bytes
        .endm
        .macro stacklet_entry bytes
            stacklet_note 2, \bytes
        .endm
        .macro stacklet_resume
            stacklet_note 3, 0
        .endm
        .endif
        "#
    };
}

global_asm!(
    asm_macros!(),
    include_str!("common.s"),
    include_str!("morestack.s"),
    include_str!("unchecked.s"),
    include_str!("alloca.s"),
    include_str!("contexts.s"),
    include_str!("service.s"),
    hosted = const cfg!(feature = "hosted") as u8,
    tcb_limit = const crate::tcb::LIMIT,
    tcb_stack = const offset_of!(Tcb, stack),
    stack_bytes = const size_of::<Stack>(),
    stack_current = const offset_of!(Stack, current),
    stack_splits = const offset_of!(Stack, splits),
    prev = const offset_of!(Segment, prev),
    next = const offset_of!(Segment, next),
    spare_room = const offset_of!(Segment, spare_room),
    limit = const offset_of!(Segment, limit),
    entered_from = const offset_of!(Segment, entered_from),
    blocks = const offset_of!(Segment, blocks),
    first = const offset_of!(Segment, first),
    base = const offset_of!(Segment, base),
    tidy = const offset_of!(Segment, tidy),
    block_serial = const offset_of!(Block, serial),
    context_current = const offset_of!(Context, current),
    context_first = const offset_of!(Context, first),
    context_sp = const offset_of!(Context, sp),
    context_signals = const offset_of!(Context, signals_unblocked),
    stack_signals = const offset_of!(Stack, signals_unblocked),
    argument_align = const crate::grow::ARGUMENT_ALIGN,
    grow = const Kind::Grow as usize,
    shrink = const Kind::Shrink as usize,
    allocate_block = const Kind::AllocateBlock as usize,
    release_blocks = const Kind::ReleaseBlocks as usize,
    rewind_blocks = const Kind::RewindBlocks as usize,
    resume = const Kind::Resume as usize,
    find = sym splitstack::find,
);

/// A closure, as the assembly calls it: with its data and one more word.
pub(crate) type Callback = unsafe extern "C" fn(*mut (), *mut u8);

unsafe extern "C" {
    /// Serves the runtime's request. See [`Platform::on_system_stack`](crate::Platform).
    #[link_name = "__stacklet_service"]
    pub fn service();

    pub(crate) fn __stacklet_request(a: usize, b: usize, kind: Kind) -> usize;
    pub(crate) fn __stacklet_ensure(data: *mut (), bytes: usize, callback: Callback);
    pub(crate) fn __stacklet_with_buffer(data: *mut (), bytes: usize, callback: Callback);
    pub(crate) safe fn __stacklet_stack_address() -> *const ();

    pub(crate) safe static __stacklet_large_stack: AtomicUsize;
    pub(crate) safe static __stacklet_argument_bytes: AtomicUsize;
    safe static __stacklet_reserve: usize;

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

/// Whether a thread that was interrupted at `pc` may be between two segments. Its spares must then
/// be left alone.
pub fn is_switching(pc: usize) -> bool {
    (&raw const __morestack as usize..&raw const __morestack_end as usize).contains(&pc)
}

/// The return address of a frame that owns alloca blocks.
#[inline]
pub(crate) fn release_blocks_address() -> usize {
    &raw const __stacklet_release_blocks as usize
}

/// Whether the split at `pc`, in a function that returns to `caller`, needs real room even under
/// stress. `ensure` promises it. And a loop of tail calls would pile up segments without it.
#[inline]
pub(crate) fn wants_room(pc: usize, caller: usize) -> bool {
    pc == &raw const __stacklet_ensure_return as usize
        || caller == &raw const __morestack_return as usize
}
