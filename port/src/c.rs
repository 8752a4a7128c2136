//! The functions of `stacklet_port.h` that are not assembly.

use core::arch::global_asm;
use core::ptr::NonNull;

use crate::{Cause, Cpu, Overflow, Port, Settings, Thread, asm};

// The sizes in the header, which are final and so have room to spare.
const _: () = assert!(size_of::<Cpu>() <= 56 << 10 && size_of::<Thread>() <= 256);

/// `struct stacklet_overflow`.
#[repr(C)]
struct Report {
    cause: u32,
    is_fatal: bool,
    is_in_handler: bool,
    requested: usize,
    depth: usize,
    pc: usize,
}

unsafe extern "C" {
    safe fn stacklet_allocate(bytes: usize) -> Option<NonNull<u8>>;
    fn stacklet_release(memory: NonNull<u8>, bytes: usize);
    safe fn stacklet_overflowed(overflow: &Report);
}

struct C;
crate::install!(C);

// SAFETY: the header asks the same of the kernel's three functions.
unsafe impl Port for C {
    fn allocate(bytes: usize) -> Option<NonNull<u8>> {
        stacklet_allocate(bytes)
    }

    unsafe fn release(memory: NonNull<u8>, bytes: usize) {
        // SAFETY: the caller's promise is the same.
        unsafe { stacklet_release(memory, bytes) }
    }

    fn overflow(overflow: &Overflow) -> ! {
        stacklet_overflowed(&Report {
            cause: match overflow.cause {
                Cause::Budget => 0,
                Cause::NoMemory => 1,
                Cause::Fixed => 2,
                _ => 3,
            },
            is_fatal: overflow.is_fatal,
            is_in_handler: overflow.is_in_handler,
            requested: overflow.requested,
            depth: overflow.depth,
            pc: overflow.pc,
        });
        asm::trap()
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn stacklet_cpu_start(cpu: *mut Cpu) {
    // SAFETY: the header asks for what `start` does, but not for zero bytes.
    unsafe {
        cpu.write_bytes(0, 1);
        (*cpu).start();
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn stacklet_thread_start(
    thread: *mut Thread,
    memory: *mut u8,
    bytes: usize,
    budget: usize,
) -> usize {
    let mut settings = Settings::DEFAULT;
    settings.budget = budget;
    let memory = NonNull::new(memory).map(|base| NonNull::slice_from_raw_parts(base, bytes));
    // SAFETY: the header asks for what `start` does, but not for zero bytes.
    unsafe {
        thread.write(Thread::new());
        (memory.and_then(|memory| (*thread).start(memory, &settings))).unwrap_or(0)
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn stacklet_thread_end(thread: &Thread) {
    // SAFETY: the header asks for the same.
    unsafe { thread.end() }
}

#[unsafe(no_mangle)]
extern "C" fn stacklet_first_segment_bytes() -> usize {
    Settings::DEFAULT.first_segment_bytes()
}

#[unsafe(no_mangle)]
extern "C" fn stacklet_segments_allocated() -> usize {
    stacklet::statistics().segments_allocated
}

#[unsafe(no_mangle)]
extern "C" fn stacklet_segments_live() -> usize {
    stacklet::statistics().segments_live
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    asm::trap()
}

// Compiled Rust calls these, and a kernel need not have them. The symbols are local, so they do not
// stand in for the kernel's own either.
global_asm!(
    ".pushsection .text.stacklet.memory, \"ax\", @progbits",
    "memcpy: mov rax, rdi; mov rcx, rdx; rep movsb; ret",
    ".type memcpy, @function; .size memcpy, . - memcpy",
    "memset: mov eax, esi; mov rcx, rdx; mov rdx, rdi; rep stosb; mov rax, rdx; ret",
    ".type memset, @function; .size memset, . - memset",
    "rust_eh_personality: ud2",
    ".popsection",
);
