//! `swapcontext` and `setcontext`.
//!
//! A stack that the program gives to `makecontext` is foreign, and does not grow: nothing says when
//! the program is done with it, so its segments could never be freed. One that comes from
//! `__splitstack_makecontext` does grow.

use core::arch::global_asm;
use core::ffi::c_int;
use core::mem::MaybeUninit;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use libc::{REG_RIP, REG_RSP, ucontext_t};
use stacklet::hosted::__private::prepare_jump;

use crate::jumps;
use crate::next::{self, replace};

/// Where glibc has the function of a context return to.
static GLIBCS_EXIT: AtomicUsize = AtomicUsize::new(0);

replace!("setcontext": "mov rsi, rsp", "jmp {}"; sym set);

// glibc's saves its caller's frame, which must be the program's: a frame of ours would be gone if
// the context were resumed a second time.
replace!(
    "swapcontext":
    ".irp register, rdi, rsi, rax",
    r"push \register",
    ".cfi_adjust_cfa_offset 8",
    ".endr",
    "mov rdi, rsp",
    "call {}",
    ".irp register, rcx, rsi, rdi",
    r"pop \register",
    ".cfi_adjust_cfa_offset -8",
    ".endr",
    "jmp rax";
    sym before_swap,
);

// Stands in for glibc's exit, which would go on to `uc_link` unseen. rbx points to that link.
global_asm!(
    stacklet::asm_macros!(),
    "stacklet_function __stacklet_context_exit",
    ".cfi_undefined rip",
    // An unwinder looks up the byte before a return address.
    "nop",
    "mov rdi, [rbx]",
    "test rdi, rdi",
    "jz 2f",
    "and rsp, -16",
    "mov rsi, rsp",
    "call {set}",
    "2: jmp [rip + {glibcs}]",
    "stacklet_end __stacklet_context_exit",
    set = sym set,
    glibcs = sym GLIBCS_EXIT,
);

pub fn learn_glibcs_exit() {
    extern "C" fn never_run() {}
    let mut stack = [0usize; 16];
    // SAFETY: `makecontext` only writes the context and the top of its stack, where it leaves the
    // return address.
    unsafe {
        let mut context = MaybeUninit::<ucontext_t>::zeroed().assume_init();
        context.uc_stack.ss_sp = stack.as_mut_ptr().cast();
        context.uc_stack.ss_size = size_of_val(&stack);
        libc::makecontext(&mut context, never_run, 0);
        GLIBCS_EXIT.store((sp_of(&context) as *const usize).read(), Relaxed);
    }
}

fn sp_of(context: &ucontext_t) -> usize {
    context.uc_mcontext.gregs[REG_RSP as usize] as usize
}

/// Returns the context's stack pointer. If its function has yet to start, that will return to us.
///
/// # Safety
///
/// The context is about to be resumed.
unsafe fn arrange_exit(context: &ucontext_t) -> usize {
    unsafe extern "C" {
        safe static __stacklet_context_exit: u8;
    }
    let (top, glibcs) = (sp_of(context) as *mut usize, GLIBCS_EXIT.load(Relaxed));
    // SAFETY: the word is on the context's stack.
    unsafe {
        if glibcs != 0 && top.read_unaligned() == glibcs {
            top.write_unaligned(&raw const __stacklet_context_exit as usize + 1);
        }
    }
    top as usize
}

/// Returns the function that is to make the switch.
unsafe extern "C" fn before_swap(from: usize, to: &ucontext_t) -> usize {
    // SAFETY: the switch follows.
    unsafe { prepare_jump(from, arrange_exit(to), true) };
    next::swapcontext() as usize
}

unsafe extern "C" fn set(context: &ucontext_t, from: usize) -> c_int {
    // SAFETY: the context is the caller's, and the jump follows.
    unsafe {
        let to = arrange_exit(context);
        if !prepare_jump(from, to, jumps::may_return(from, to)) {
            return next::setcontext()(context);
        }
        let mut copy = core::ptr::read(context);
        let registers = &mut copy.uc_mcontext.gregs;
        let (sp, pc) = jumps::by_way_of_landing(to, registers[REG_RIP as usize] as usize);
        (registers[REG_RSP as usize], registers[REG_RIP as usize]) = (sp as i64, pc as i64);
        next::setcontext()(&copy)
    }
}
