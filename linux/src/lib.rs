//! Stacklet's runtime in a Linux process with glibc, in place of libgcc's split-stack support.
//! `stacklet cc` builds this crate to one object and links it into the program.
//!
//! One fact shapes the port: pages that are never touched cost nothing. So every segment has a whole
//! ordinary stack as its reserve, and all that must run without asking runs there: libraries, the
//! runtime's slow path, the dynamic linker, the unwinder and the kernel's signal frame. No caller of
//! unchecked code needs a larger check, so any linker will do.
//!
//! Signals are blocked while a thread's list of segments changes, which is never on a crossing to a
//! spare. `signals.rs` says how a handler can run in the middle of one.

#![no_std]

mod contexts;
mod exceptions;
mod jumps;
mod memory;
mod next;
mod signals;
mod sizes;
mod start;
mod sys;
mod threads;

use core::arch::{global_asm, naked_asm};
use core::ffi::c_uint;
use core::ptr::NonNull;

use stacklet::{Cause, Overflow, Platform, Stack};

// What `forward.s` reaches from a shared library. `stacklet cc` has the program export these.
global_asm!(
    stacklet::asm_macros!(),
    ".irp name, __morestack, __morestack_large_model, __morestack_allocate_stack_space, \
     __stacklet_cross, __stacklet_allocate_array, __stacklet_alloca_limit, __stacklet_landed, \
     stacklet_count",
    r"stacklet_function __stacklet_exported_\name",
    r"jmp \name",
    r"stacklet_end __stacklet_exported_\name",
    ".endr",
);

struct Linux;

stacklet::install!(Linux);

// SAFETY: `memory` hands out private mappings, and `on_system_stack` keeps handlers out.
unsafe impl Platform for Linux {
    fn allocate(bytes: usize) -> Option<NonNull<u8>> {
        signals::before_growth();
        threads::current().cache.allocate(bytes)
    }

    unsafe fn release(memory: NonNull<u8>, bytes: usize) {
        // SAFETY: the caller's promise is the same.
        unsafe { threads::current().cache.release(memory, bytes) }
    }

    /// The system stack is the reserve itself, so all that is left to do is to block signals.
    #[unsafe(naked)]
    unsafe extern "C" fn on_system_stack() {
        naked_asm!(
            // Exchanges the thread's signal mask with the word at [rbp - 8].
            ".macro exchange_mask",
            ".irp register, rax, rcx, rdx, rsi, rdi, r10",
            r"push \register",
            ".endr",
            "mov eax, {sigprocmask}",
            "mov edi, {set_mask}",
            "lea rsi, [rbp - 8]",
            "mov rdx, rsi",
            "mov r10d, 8",
            "syscall",
            ".irp register, r10, rdi, rsi, rdx, rcx, rax",
            r"pop \register",
            ".endr",
            ".endm",
            stacklet::asm_macros!(),
            ".cfi_startproc",
            "stacklet_frame",
            "push -1",
            "exchange_mask",
            "mov r11, fs:[0]",
            "lea r11, [r11 + __stacklet_stack@tpoff]",
            "call {service}",
            "exchange_mask",
            "stacklet_leave",
            "ret",
            ".cfi_endproc",
            sigprocmask = const libc::SYS_rt_sigprocmask,
            set_mask = const libc::SIG_SETMASK,
            service = sym stacklet::service,
        )
    }

    fn overflow(_: &Stack, overflow: Overflow) -> ! {
        let Overflow { cause, depth, .. } = overflow;
        let remedy = match cause {
            Cause::Budget => "if the recursion is meant, raise STACKLET_BUDGET",
            Cause::Overrun => "unchecked code has used up the reserve; raise `ulimit -s`",
            _ => "look for endless recursion, or give the process more memory",
        };
        let remedy = overflow.hint().unwrap_or(remedy);
        sys::die(format_args!(
            "stack overflow at a depth of {depth} bytes, asking for {} more: {cause}; {remedy}",
            overflow.requested
        ))
    }
}

/// See `stacklet_linux.h`.
#[unsafe(no_mangle)]
extern "C" fn stacklet_count(counter: c_uint) -> usize {
    let statistics = stacklet::statistics();
    match counter {
        0 => statistics.segments_allocated,
        1 => statistics.segments_live,
        2 => statistics.alloca_heap_blocks,
        3 => statistics.alloca_blocks_live,
        _ => usize::MAX,
    }
}

#[panic_handler]
fn panic(info: &core::panic::PanicInfo) -> ! {
    sys::die(format_args!("{}", info.message()))
}

// The prebuilt `core` names a personality routine, though nothing here unwinds.
global_asm!(
    ".pushsection .text.rust_eh_personality",
    ".weak rust_eh_personality",
    "rust_eh_personality: ud2",
    ".popsection",
);
