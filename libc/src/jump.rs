//! `setjmp`, `longjmp` and `<ucontext.h>`.
//!
//! Besides registers, a saved place holds its segment. Going there ends in `__stacklet_resume`,
//! which sets the limit, and frees the segments that the jump left or changes to the other
//! context's chain. None of this may split, or it would save a frame that is gone on return: so it
//! is assembly, in the sections that the link step leaves alone.

use crate::entry::VaList;
use crate::process::{die, exit};
use core::arch::naked_asm;
use core::ffi::c_int;
use core::mem::offset_of;

unsafe extern "C" {
    fn __stacklet_adopt_stack(base: usize, size: usize) -> usize;
    safe static __stacklet_reserve: usize;
}

/// The part of a `jmp_buf` that we use. The buffer of `pthread_cleanup_push` has room for no more.
#[repr(C)]
pub struct Place {
    /// rbx, rbp and r12 to r15.
    pub kept: [usize; 6],
    pub sp: usize,
    pub pc: usize,
    pub segment: usize,
}

/// Loads `rsp` from `$source`, then goes on at `r11` on the segment `r10`. The record tells the
/// proof that another context's frames take over.
macro_rules! resume_with_stack {
    ($source:literal) => {
        concat!(
            "9: mov rsp, ",
            $source,
            r#"
            .cfi_def_cfa rsp, 0
            .cfi_register rip, r11
            jmp __stacklet_resume
            .pushsection .stacklet.proof, "", @progbits
            .quad 3, 9b, 0
            .popsection"#
        )
    };
}

/// Defines a function of assembly that the link step proves but never redirects.
macro_rules! switching {
    ($visibility:vis fn $name:ident($($parameter:tt)*) $(-> $result:ty)?; $($line:expr),+; $($operands:tt)*) => {
        #[unsafe(no_mangle)]
        #[unsafe(naked)]
        #[unsafe(link_section = concat!(".text.stacklet.", stringify!($name)))]
        $visibility unsafe extern "C" fn $name($($parameter)*) $(-> $result)? {
            naked_asm!(".cfi_startproc", $($line,)+ ".cfi_endproc", $($operands)*)
        }
    };
}

switching! {
    fn _setjmp(place: *mut Place) -> c_int;
    "mov [rdi + {kept}], rbx",
    "mov [rdi + {kept} + 8], rbp",
    "mov [rdi + {kept} + 16], r12",
    "mov [rdi + {kept} + 24], r13",
    "mov [rdi + {kept} + 32], r14",
    "mov [rdi + {kept} + 40], r15",
    "lea rax, [rsp + 8]",
    "mov [rdi + {sp}], rax",
    "mov rax, [rsp]",
    "mov [rdi + {pc}], rax",
    "call __stacklet_segment",
    "mov [rdi + {segment}], rax",
    "xor eax, eax",
    "ret";
    kept = const offset_of!(Place, kept),
    sp = const offset_of!(Place, sp),
    pc = const offset_of!(Place, pc),
    segment = const offset_of!(Place, segment),
}

switching! {
    pub fn longjmp(place: *const Place, result: c_int) -> !;
    // A result of 0 becomes 1.
    "cmp esi, 1",
    "adc esi, 0",
    "jmp {}";
    sym __stacklet_libc_go_to
}

// Goes on at `place`, with these values in rax and rdx.
switching! {
    pub fn __stacklet_libc_go_to(place: *const Place, rax: usize, rdx: usize) -> !;
    "mov rax, rsi",
    "mov rbx, [rdi + {kept}]",
    "mov rbp, [rdi + {kept} + 8]",
    "mov r12, [rdi + {kept} + 16]",
    "mov r13, [rdi + {kept} + 24]",
    "mov r14, [rdi + {kept} + 32]",
    "mov r15, [rdi + {kept} + 40]",
    "mov r10, [rdi + {segment}]",
    "mov r11, [rdi + {pc}]",
    resume_with_stack!("[rdi + {sp}]");
    kept = const offset_of!(Place, kept),
    sp = const offset_of!(Place, sp),
    pc = const offset_of!(Place, pc),
    segment = const offset_of!(Place, segment),
}

// There is no signal mask to save.
switching!(fn setjmp(); "jmp {}"; sym _setjmp);
switching!(fn __sigsetjmp(); "jmp {}"; sym _setjmp);
switching!(fn _longjmp(); "jmp {}"; sym longjmp);
switching!(fn siglongjmp(); "jmp {}"; sym longjmp);
switching!(fn __longjmp_chk(); "jmp {}"; sym longjmp);

/// The start of `ucontext_t`, with the registers in the order of `REG_R8` and the rest.
#[repr(C)]
struct Context {
    _flags: usize,
    link: usize,
    stack_base: usize,
    _stack_flags: c_int,
    stack_size: usize,
    r8: usize,
    r9: usize,
    _r10_r11: [usize; 2],
    r12_to_r15: [usize; 4],
    rdi: usize,
    rsi: usize,
    rbp: usize,
    rbx: usize,
    rdx: usize,
    _rax: usize,
    rcx: usize,
    sp: usize,
    pc: usize,
    _for_signal_handlers: [usize; 7],
    /// In the first of glibc's reserved words.
    segment: usize,
    _reserved_and_signal_mask: [usize; 7 + 16],
    x87_control: u16,
    _x87_status: [u16; 11],
    mxcsr: u32,
}

const _: () = assert!(offset_of!(Context, r8) == 40 && offset_of!(Context, x87_control) == 424);

/// Defines a function that saves its caller's place in the context at `rdi`, and goes on with `$then`.
macro_rules! saving_context {
    ($name:ident; $($then:literal),+; $($operands:tt)*) => {
        switching! {
            fn $name();
            "mov [rdi + {rbx}], rbx",
            "mov [rdi + {rbp}], rbp",
            "mov [rdi + {r12}], r12",
            "mov [rdi + {r12} + 8], r13",
            "mov [rdi + {r12} + 16], r14",
            "mov [rdi + {r12} + 24], r15",
            "lea rax, [rsp + 8]",
            "mov [rdi + {sp}], rax",
            "mov rax, [rsp]",
            "mov [rdi + {pc}], rax",
            "fnstcw [rdi + {x87_control}]",
            "stmxcsr [rdi + {mxcsr}]",
            "call __stacklet_segment",
            "mov [rdi + {segment}], rax",
            $($then),+;
            rbx = const offset_of!(Context, rbx),
            rbp = const offset_of!(Context, rbp),
            r12 = const offset_of!(Context, r12_to_r15),
            sp = const offset_of!(Context, sp),
            pc = const offset_of!(Context, pc),
            x87_control = const offset_of!(Context, x87_control),
            mxcsr = const offset_of!(Context, mxcsr),
            segment = const offset_of!(Context, segment),
            $($operands)*
        }
    };
}

saving_context!(getcontext; "xor eax, eax", "ret";);
saving_context!(swapcontext; "mov rdi, rsi", "jmp {set}"; set = sym setcontext);

switching! {
    fn setcontext();
    "fldcw [rdi + {x87_control}]",
    "ldmxcsr [rdi + {mxcsr}]",
    "mov rbx, [rdi + {rbx}]",
    "mov rbp, [rdi + {rbp}]",
    "mov r12, [rdi + {r12}]",
    "mov r13, [rdi + {r12} + 8]",
    "mov r14, [rdi + {r12} + 16]",
    "mov r15, [rdi + {r12} + 24]",
    "mov r10, [rdi + {segment}]",
    "mov r11, [rdi + {pc}]",
    "xor eax, eax",
    resume_with_stack!("[rdi + {sp}]");
    rbx = const offset_of!(Context, rbx),
    rbp = const offset_of!(Context, rbp),
    r12 = const offset_of!(Context, r12_to_r15),
    sp = const offset_of!(Context, sp),
    pc = const offset_of!(Context, pc),
    x87_control = const offset_of!(Context, x87_control),
    mxcsr = const offset_of!(Context, mxcsr),
    segment = const offset_of!(Context, segment),
}

// Where a made context starts. `setcontext` leaves the context in rdi; its function is in rbx and
// its successor in r12.
switching! {
    fn __stacklet_libc_start_context();
    ".cfi_undefined rip",
    "mov rsi, [rdi + {rsi}]",
    "mov rdx, [rdi + {rdx}]",
    "mov rcx, [rdi + {rcx}]",
    "mov r8, [rdi + {r8}]",
    "mov r9, [rdi + {r9}]",
    "mov rdi, [rdi + {rdi}]",
    "call rbx",
    "mov rdi, r12",
    "test rdi, rdi",
    "jnz {set}",
    "call {exit}",
    "ud2";
    rdi = const offset_of!(Context, rdi),
    rsi = const offset_of!(Context, rsi),
    rdx = const offset_of!(Context, rdx),
    rcx = const offset_of!(Context, rcx),
    r8 = const offset_of!(Context, r8),
    r9 = const offset_of!(Context, r9),
    set = sym setcontext,
    exit = sym exit,
}

/// The program's stack becomes the context's first segment, and grows like any other.
unsafe extern "C" fn make(
    context: &mut Context,
    function: usize,
    count: c_int,
    arguments: &mut VaList,
) {
    let count = count.max(0) as usize;
    let Context {
        rdi,
        rsi,
        rdx,
        rcx,
        r8,
        r9,
        ..
    } = context;
    let registers = [rdi, rsi, rdx, rcx, r8, r9];
    let on_stack = count.saturating_sub(registers.len());
    for register in registers.into_iter().take(count) {
        *register = arguments.word() as usize;
    }
    context.segment = __stacklet_adopt_stack(context.stack_base, context.stack_size);
    context.sp = (context.segment - 8 * on_stack) & !15;
    if context.sp <= context.stack_base + __stacklet_reserve {
        die(format_args!(
            "makecontext: {count} arguments need a stack larger than {} bytes",
            context.stack_size
        ));
    }
    for index in 0..on_stack {
        *(context.sp as *mut u64).add(index) = arguments.word();
    }
    context.pc = __stacklet_libc_start_context as *const () as usize;
    context.rbx = function;
    context.rbp = 0;
    context.r12_to_r15[0] = context.link;
}
variadic!(makecontext(3) => make);
