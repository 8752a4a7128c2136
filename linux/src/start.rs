//! The start of the process. The main thread's first segment is the stack that Linux gave it.

use core::arch::global_asm;
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use stacklet::hosted::Header;

use crate::sizes::{self, PAGE};
use crate::{contexts, memory, next, sys, threads};

/// The most room for checked frames on the main thread's own stack.
const MAIN_ROOM: usize = 4 << 20;

static MAIN_HEADER: AtomicPtr<Header> = AtomicPtr::new(core::ptr::null_mut());

// The header must lie above all frames of checked code. So it goes in this frame, which never ends,
// and the seventh argument is passed on below it.
global_asm!(
    stacklet::asm_macros!(),
    "stacklet_function __wrap___libc_start_main",
    "stacklet_frame",
    "sub rsp, {header_bytes}",
    "mov [rip + {header}], rsp",
    ".if {is_static}",
    // glibc calls the resolvers of indirect functions before it has set the %fs base, and they may
    // have checks. Lend them a TCB of zeros.
    ".irp register, rdi, rsi, rcx",
    r"push \register",
    ".endr",
    "mov eax, {arch_prctl}",
    "mov edi, {set_fs}",
    "lea rsi, [rip + {blank_tcb}]",
    "syscall",
    ".irp register, rcx, rsi, rdi",
    r"pop \register",
    ".endr",
    ".endif",
    "push rax",
    "push [rbp + 16]",
    "call __real___libc_start_main@PLT",
    "ud2",
    "stacklet_end __wrap___libc_start_main",
    header_bytes = const size_of::<Header>(),
    header = sym MAIN_HEADER,
    is_static = const cfg!(feature = "static") as u8,
    arch_prctl = const libc::SYS_arch_prctl,
    set_fs = const 0x1002,
    blank_tcb = sym BLANK_TCB,
);

static BLANK_TCB: [usize; 16] = [0; 16];

/// Runs before the program's own constructors, so that they can grow.
#[used]
#[unsafe(link_section = ".init_array.00000")]
static START: extern "C" fn() = start_main_thread;

/// Sets up what all threads share, once. A shared library may start a thread before the program
/// itself starts.
pub fn prepare_process() {
    static mut ONCE: libc::pthread_once_t = libc::PTHREAD_ONCE_INIT;
    extern "C" fn prepare() {
        next::resolve();
        sizes::read_environment();
        memory::follow_stack_protection();
        contexts::learn_glibcs_exit();
        threads::make_key();
    }
    // SAFETY: only `pthread_once` touches the flag.
    unsafe { libc::pthread_once(&raw mut ONCE, prepare) };
}

extern "C" fn start_main_thread() {
    prepare_process();
    let header = MAIN_HEADER.load(Relaxed);
    if header.is_null() {
        return;
    }
    let top = header as usize;
    let allowed = sizes::stack_limit();
    // If the limit were a whole number of pages under the header, the CPU would mistake a split's
    // pushes for stores to the header, and make each crossing wait.
    let limit = top - (MAIN_ROOM.min(allowed / 2) & !(PAGE - 1)) + PAGE / 2;
    let wanted = (limit - sizes::reserve()) & !(PAGE - 1);
    let base = match top.checked_sub(allowed) {
        Some(end) if end > wanted => deepen(top, end, wanted),
        _ => wanted,
    };
    // SAFETY: the stack reaches down to `base`, and `header` is as it must be.
    unsafe { threads::start_stack(base, header, limit.saturating_sub(base)) };
}

/// Makes the main stack, which Linux would end a little above `end`, reach down to `wanted`. Returns
/// how far it does reach.
fn deepen(top: usize, end: usize, wanted: usize) -> usize {
    // The arguments and the environment count against the limit too, so try one page after another.
    // Reading a file's name grows the stack as any access does, but fails without a signal.
    // SAFETY: neither call changes memory or a file.
    let reaches = |&page: &usize| unsafe {
        sys::call(libc::SYS_access, [page, libc::F_OK as usize]);
        sys::call(libc::SYS_msync, [page, top - page, libc::MS_ASYNC as usize]).is_some()
    };
    let mut pages = (end.next_multiple_of(PAGE)..top).step_by(PAGE);
    let lowest = pages.find(reaches).unwrap_or(top & !(PAGE - 1));
    match memory::map_stack_at(wanted, lowest - wanted) {
        true => wanted,
        false => lowest,
    }
}
