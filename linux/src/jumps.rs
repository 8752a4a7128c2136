//! `longjmp` and exceptions. Each is made to land in a few instructions of ours, which call
//! [`catch_up`] once the stack pointer is off the segments that are to go.

use core::arch::{asm, global_asm};
use core::ffi::{c_int, c_void};

use stacklet::hosted;

use crate::signals::{self, AlternateStack};
use crate::{Linux, next, sys};

global_asm!(
    stacklet::asm_macros!(),
    // Catches up with the caller's frame, and keeps one register.
    ".macro catch_up_keeping register",
    r"push \register",
    ".cfi_adjust_cfa_offset 8",
    "lea rdi, [rsp + 16]",
    "call {catch_up}",
    r"pop \register",
    ".cfi_adjust_cfa_offset -8",
    ".endm",
    // Where every `longjmp` lands, with the stack as it was inside `setjmp`.
    "stacklet_function __stacklet_longjmp_pad",
    "catch_up_keeping rax",
    "ret",
    "stacklet_end __stacklet_longjmp_pad",
    // Frees the alloca blocks of the frames that an exception has passed.
    ".weak __real___cxa_begin_catch",
    "stacklet_function __wrap___cxa_begin_catch",
    "catch_up_keeping rdi",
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
    // glibc's are all one function, but for the last. That refuses a jump to a lower address, which
    // is an ordinary jump here.
    ".irp name, longjmp, _longjmp, __longjmp_chk",
    r"stacklet_function \name",
    "jmp {siglongjmp}",
    r"stacklet_end \name",
    ".endr",
    catch_up = sym catch_up,
    siglongjmp = sym siglongjmp,
);

unsafe extern "C" {
    // Labels in code, of which only the addresses matter.
    safe static __morestack_return: u8;
    safe static __stacklet_longjmp_pad: u8;
    safe static __stacklet_morestack_pad: u8;
    safe static __stacklet_release_blocks: u8;
    safe static __stacklet_signal_pad: u8;
    safe static __stacklet_signal_return: u8;

    fn _Unwind_GetCFA(context: *mut c_void) -> usize;
    fn _Unwind_GetIP(context: *mut c_void) -> *const u8;
    fn _Unwind_SetIP(context: *mut c_void, ip: *const u8);
    fn _Unwind_SetGR(context: *mut c_void, register: c_int, value: *mut c_void);
}

/// # Safety
///
/// The thread's frames below `sp` are dead.
unsafe extern "C" fn catch_up(sp: usize) {
    if hosted::is_behind(sp) {
        // SAFETY: only a started thread can be behind, and the caller vouches for `sp`.
        sys::without_signals(|| unsafe {
            hosted::catch_up::<Linux, AlternateStack>(sp, signals::restore);
        });
    }
}

/// glibc's `jmp_buf`.
#[derive(Clone, Copy)]
#[repr(C)]
struct JumpBuffer {
    callee_saved: [usize; 6],
    sp: Mangled,
    pc: Mangled,
    signal_mask: [core::mem::MaybeUninit<u64>; 17],
}

/// An address as glibc hides it from whoever can overwrite a `jmp_buf`.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct Mangled(usize);

impl Mangled {
    const ROTATION: u32 = 17;

    fn key() -> usize {
        let key;
        // SAFETY: it reads the pointer guard in glibc's TCB.
        unsafe { asm!("mov {}, fs:[0x30]", out(reg) key, options(nostack, pure, readonly)) };
        key
    }

    fn new(address: usize) -> Self {
        Self((address ^ Self::key()).rotate_left(Self::ROTATION))
    }

    fn get(self) -> usize {
        self.0.rotate_right(Self::ROTATION) ^ Self::key()
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn siglongjmp(buffer: *const JumpBuffer, value: c_int) -> ! {
    type Jump = unsafe extern "C" fn(&JumpBuffer, c_int) -> !;
    // SAFETY: the buffer is from `setjmp`, whose return address lay in the word that is written.
    unsafe {
        let mut detour = *buffer;
        let slot = detour.sp.get() - 8;
        (slot as *mut usize).write(detour.pc.get());
        detour.sp = Mangled::new(slot);
        detour.pc = Mangled::new(&raw const __stacklet_longjmp_pad as usize);
        next::SIGLONGJMP.get::<Jump>()(&detour, value)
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
            (&__stacklet_signal_return, &__stacklet_signal_pad),
        ];
        match pads.into_iter().find(|&(from, _)| ip == from) {
            Some((_, pad)) if actions & CLEANUP_PHASE != 0 => {
                _Unwind_SetGR(context, RAX, exception);
                _Unwind_SetIP(context, pad);
                INSTALL_CONTEXT
            }
            _ => CONTINUE_UNWIND,
        }
    }
}
