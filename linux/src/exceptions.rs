//! Exceptions, and the unwinding of `pthread_exit`. Each time one leaves a segment, it is made to
//! land in a few instructions of ours, which free that segment and send it on.

use core::arch::global_asm;
use core::ffi::{c_int, c_void};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use stacklet::hosted;

use crate::jumps::catch_up;

global_asm!(
    stacklet::asm_macros!(),
    // Frees the alloca blocks of the frames that an exception has passed.
    ".weak __real___cxa_begin_catch",
    "stacklet_function __wrap___cxa_begin_catch",
    "push rdi",
    ".cfi_adjust_cfa_offset 8",
    "lea rdi, [rsp + 16]",
    "call {catch_up}",
    "pop rdi",
    ".cfi_adjust_cfa_offset -8",
    "jmp __real___cxa_begin_catch@PLT",
    "stacklet_end __wrap___cxa_begin_catch",
    // The landing pad of `__morestack`, on that function's frame. The exception is in rax.
    "stacklet_function __stacklet_morestack_pad",
    ".cfi_def_cfa rbp, 24",
    ".cfi_offset rbp, -24",
    "mov rsp, rbp",
    "and rsp, -16",
    "push rax",
    "push rax",
    "mov rdi, rbp",
    "call {catch_up}",
    "mov rdi, [rsp]",
    "call _Unwind_Resume@PLT",
    "ud2",
    "stacklet_end __stacklet_morestack_pad",
    catch_up = sym catch_up,
);

unsafe extern "C" {
    // Labels in code, of which only the addresses matter.
    safe static __morestack_return: u8;
    safe static __stacklet_cross_return: u8;
    safe static __stacklet_morestack_pad: u8;
    safe static __stacklet_release_blocks: u8;
    safe static __stacklet_signal_pad: u8;
    safe static __stacklet_signal_return: u8;

    fn _Unwind_Backtrace(visit: extern "C" fn() -> c_int, data: usize) -> c_int;
    fn _Unwind_GetCFA(context: *mut c_void) -> usize;
    fn _Unwind_GetIP(context: *mut c_void) -> *const u8;
    fn _Unwind_SetIP(context: *mut c_void, ip: *const u8);
    fn _Unwind_SetGR(context: *mut c_void, register: c_int, value: *mut c_void);
}

/// With `-static-libgcc`, our calls go to another copy of the unwinder than the one that is running.
/// That copy aborts in `_Unwind_SetGR` unless it has begun a walk of its own before.
fn wake_our_unwinder() {
    static IS_AWAKE: AtomicBool = AtomicBool::new(false);
    extern "C" fn stop() -> c_int {
        const END_OF_STACK: c_int = 5;
        END_OF_STACK
    }
    if !IS_AWAKE.load(Relaxed) {
        // SAFETY: the callback ends the walk at its first frame.
        unsafe { _Unwind_Backtrace(stop, 0) };
        IS_AWAKE.store(true, Relaxed);
    }
}

/// The unwinder calls this for each frame of `__morestack` and `__stacklet_signal`, and for each
/// frame that is diverted to `__stacklet_release_blocks`.
#[unsafe(no_mangle)]
unsafe extern "C" fn __stacklet_personality(
    _version: c_int,
    actions: c_int,
    _class: u64,
    exception: *mut c_void,
    context: *mut c_void,
) -> c_int {
    const CLEANUP_PHASE: c_int = 2;
    const INSTALL_CONTEXT: c_int = 7;
    const CONTINUE_UNWIND: c_int = 8;
    const RAX: c_int = 0;

    // SAFETY: the context is the unwinder's, and each pad is written for the frame that it gets.
    unsafe {
        let ip = _Unwind_GetIP(context);
        if ip == &raw const __stacklet_release_blocks {
            hosted::restore_return_address(_Unwind_GetCFA(context) - 8);
        }
        let pads = [
            (&__morestack_return, &__stacklet_morestack_pad),
            (&__stacklet_cross_return, &__stacklet_morestack_pad),
            (&__stacklet_signal_return, &__stacklet_signal_pad),
        ];
        match pads.into_iter().find(|&(from, _)| ip == from) {
            Some((_, pad)) if actions & CLEANUP_PHASE != 0 => {
                wake_our_unwinder();
                _Unwind_SetGR(context, RAX, exception);
                _Unwind_SetIP(context, pad);
                INSTALL_CONTEXT
            }
            _ => CONTINUE_UNWIND,
        }
    }
}
