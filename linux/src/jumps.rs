//! `longjmp`, `vfork` and gcc's inline jumps. One that leaves segments or blocks behind is made to
//! land in `__stacklet_landed`, which frees them once the stack pointer is off them.

use core::arch::{asm, global_asm};
use core::ffi::c_int;
use core::mem::offset_of;

use stacklet::hosted::{self, __private::prepare_jump};

use crate::next::{self, replace};
use crate::signals::{self, AlternateStack};
use crate::threads::{self, Thread};
use crate::{Linux, sys};

/// How far above a jump the program may have saved its place, if it means to come back there.
const NEARBY: usize = 1 << 10;

global_asm!(
    stacklet::asm_macros!(),
    // Catches up with its caller's frame, and keeps all general registers. `stacklet cc` puts a call
    // of it in each non-local goto and `__builtin_longjmp`.
    "stacklet_function __stacklet_landed",
    "stacklet_frame",
    ".irp register, rax, rcx, rdx, rsi, rdi, r8, r9, r10, r11",
    r"push \register",
    ".endr",
    "and rsp, -16",
    "lea rdi, [rbp + 16]",
    "call {catch_up}",
    "lea rsp, [rbp - 9 * 8]",
    ".irp register, r11, r10, r9, r8, rdi, rsi, rdx, rcx, rax",
    r"pop \register",
    ".endr",
    "stacklet_leave",
    "ret",
    "stacklet_end __stacklet_landed",
    // These only note where they were called: see `may_return`.
    ".irp name, setjmp, _setjmp, __sigsetjmp, getcontext",
    r"stacklet_function __wrap_\name",
    "mov fs:[__stacklet_thread@tpoff + {last_saved_sp}], rsp",
    r"jmp __real_\name\()@PLT",
    r"stacklet_end __wrap_\name",
    ".endr",
    catch_up = sym catch_up,
    last_saved_sp = const offset_of!(Thread, last_saved_sp),
);

// glibc's are all one function, but for the last. That refuses a jump to a lower address, which is
// an ordinary jump here.
replace!("longjmp,_longjmp,siglongjmp,__longjmp_chk": "mov rdx, rsp", "jmp {}"; sym long_jump);

// The child runs on its parent's segments, and may split and never return. To the parent that is as
// if it had gone deeper itself and jumped back. The return address waits in a register, since the
// child overwrites the stack.
replace!(
    "vfork":
    "pop rdi",
    ".cfi_def_cfa_offset 0",
    ".cfi_register rip, rdi",
    "mov eax, {vfork}",
    "syscall",
    "push rdi",
    ".cfi_def_cfa_offset 8",
    ".cfi_offset rip, -8",
    "test eax, eax",
    "jg __stacklet_landed",
    "mov edi, eax",
    "jl {fail}",
    "ret";
    vfork = const libc::SYS_vfork,
    fail = sym fail,
);

extern "C" fn fail(negated_error: c_int) -> c_int {
    // SAFETY: it is this thread's `errno`.
    unsafe { *libc::__errno_location() = -negated_error };
    -1
}

/// # Safety
///
/// The thread's frames below `sp` are dead.
pub unsafe extern "C" fn catch_up(sp: usize) {
    if hosted::is_behind(sp) {
        // SAFETY: only a started thread can be behind, and the caller vouches for `sp`.
        sys::without_signals(|| unsafe {
            hosted::catch_up::<Linux, AlternateStack>(sp, signals::restore);
        });
    }
}

/// Whether a jump `from` one stack pointer `to` another is a switch between coroutines. Such a jump
/// comes right after the program has saved its place, somewhere else than where it now goes.
pub fn may_return(from: usize, to: usize) -> bool {
    let saved = threads::current().last_saved_sp.take();
    saved.wrapping_sub(from) <= NEARBY && saved + 8 != to
}

/// The stack pointer and address that make a jump to `sp` and `pc` go through `__stacklet_landed`.
///
/// # Safety
///
/// `sp` and `pc` were saved by a call, whose return address lay in the word that this writes.
pub unsafe fn by_way_of_landing(sp: usize, pc: usize) -> (usize, usize) {
    unsafe extern "C" {
        safe static __stacklet_landed: u8;
    }
    // SAFETY: the caller's promise.
    unsafe { ((sp - 8) as *mut usize).write(pc) };
    (sp - 8, &raw const __stacklet_landed as usize)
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

unsafe extern "C" fn long_jump(buffer: *const JumpBuffer, value: c_int, from: usize) -> ! {
    // SAFETY: the buffer is from `setjmp`, and the jump follows.
    unsafe {
        let to = (*buffer).sp.get();
        if !prepare_jump(from, to, may_return(from, to)) {
            next::siglongjmp()(buffer.cast(), value)
        }
        let mut copy = *buffer;
        let (sp, pc) = by_way_of_landing(to, copy.pc.get());
        (copy.sp, copy.pc) = (Mangled::new(sp), Mangled::new(pc));
        next::siglongjmp()((&raw const copy).cast(), value)
    }
}
