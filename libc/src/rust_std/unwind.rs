//! The unwinder behind panics and backtraces: the `_Unwind_` functions of the x86-64 ABI.
//!
//! An exception walks the stack twice, and asks each function's *personality* routine what to do.
//! The first walk only looks for a frame that will catch. The second goes to each *landing pad* on
//! the way there. A pad runs its frame's destructors and calls `_Unwind_Resume`, which walks on.
//!
//! libgcc's unwinder would land on an older segment with the newer one's limit still in force. This
//! one walks with [`stacklet::walk`], which knows segments and alloca blocks, and lands as `longjmp`
//! does: in `__stacklet_resume`, which sets the limit and frees what the landing has left behind.

use crate::jump::{__stacklet_libc_go_to, Place};
use crate::process::die;
use core::ffi::{c_int, c_void};
use core::mem::offset_of;
use stacklet::Tcb;
use stacklet::walk::format::{CALLEE_SAVED, FunctionEntry, RIP, RSP};
use stacklet::walk::{Registers, UnwindTable, Walk};
use stacklet_kernel::thread::raw;

// `_Unwind_Reason_Code`
const NO_REASON: c_int = 0;
const FOREIGN_EXCEPTION_CAUGHT: c_int = 1;
const FAILED_TO_LAND: c_int = 2;
const FAILED_TO_SEARCH: c_int = 3;
const END_OF_STACK: c_int = 5;
const HANDLER_FOUND: c_int = 6;
pub const INSTALL_CONTEXT: c_int = 7;
pub const CONTINUE_UNWIND: c_int = 8;

// `_Unwind_Action`
const SEARCH_PHASE: c_int = 1;
pub const CLEANUP_PHASE: c_int = 2;
const HANDLER_FRAME: c_int = 4;

/// `_Unwind_Exception`
#[repr(C)]
pub struct Exception {
    class: u64,
    delete: Option<unsafe extern "C" fn(c_int, *mut Exception)>,
    /// The stack pointer of the frame that will catch. It is one of the unwinder's two words.
    catcher: usize,
}

/// `_Unwind_Context`: one frame, as a personality routine or a backtrace sees it.
pub struct Context {
    pub pc: usize,
    sp: usize,
    pub function: &'static FunctionEntry,
    /// What a landing pad is to find in rax and rdx.
    pub data: [usize; 2],
}

type Personality = unsafe extern "C" fn(c_int, c_int, u64, *mut Exception, &mut Context) -> c_int;

fn table() -> UnwindTable {
    unsafe extern "C" {
        safe static __stacklet_unwind_start: u8;
    }
    // SAFETY: the linker script puts the symbol at the start of the section.
    unsafe { UnwindTable::new(&raw const __stacklet_unwind_start) }
}

/// `with_caller!(name => target)` defines `name`, which passes its two arguments on to `target`,
/// after the [`Place`] of its caller. It checks its stack as a compiled function would.
macro_rules! with_caller {
    ($name:ident => $target:path) => {
        replaceable! {
            $name;
            "cmp rsp, qword ptr fs:[0x70]",
            "ja 2f",
            "mov r10d, {size}",
            "mov r11d, 0",
            "call __morestack",
            "ret",
            "2: sub rsp, {size}",
            ".cfi_adjust_cfa_offset {size}",
            "mov [rsp + {kept}], rbx",
            "mov [rsp + {kept} + 8], rbp",
            "mov [rsp + {kept} + 16], r12",
            "mov [rsp + {kept} + 24], r13",
            "mov [rsp + {kept} + 32], r14",
            "mov [rsp + {kept} + 40], r15",
            "lea rax, [rsp + {size} + 8]",
            "mov [rsp + {sp}], rax",
            "mov rax, [rsp + {size}]",
            "mov [rsp + {pc}], rax",
            "mov rdx, rsi",
            "mov rsi, rdi",
            "mov rdi, rsp",
            "call {target}",
            "add rsp, {size}",
            ".cfi_adjust_cfa_offset -{size}",
            "ret";
            // With the return address, a multiple of 16.
            size = const size_of::<Place>() | 8,
            kept = const offset_of!(Place, kept),
            sp = const offset_of!(Place, sp),
            pc = const offset_of!(Place, pc),
            target = sym $target,
        }
    };
}

with_caller!(_Unwind_RaiseException => raise);
with_caller!(_Unwind_Resume => resume);
with_caller!(_Unwind_Backtrace => backtrace);

/// A walk from `caller`, which must be waiting in a call of this thread.
#[inline(always)]
unsafe fn walk_from<'a>(caller: *mut Place) -> Walk<'a> {
    let mut registers = Registers::in_call((*caller).pc, (*caller).sp);
    for (index, number) in CALLEE_SAVED.into_iter().enumerate() {
        registers = registers.kept_at(number as u16, &raw mut (*caller).kept[index]);
    }
    let stack = &raw::current().cast::<Tcb>().as_ref().stack;
    // The thread is about to return through these segments, so it trusts them as a return would.
    Walk::new(table(), stack, registers, |_| true).trusting_unknown_stack()
}

/// The frame that `walk` has come to.
#[inline(always)]
fn upcoming(walk: &Walk) -> Option<Context> {
    let (registers, _) = walk.upcoming()?;
    let pc = registers.value(RIP)?;
    Some(Context {
        pc,
        sp: registers.value(RSP)?,
        function: table().function(pc - 1)?,
        data: [0; 2],
    })
}

unsafe fn ask(frame: &mut Context, actions: c_int, exception: *mut Exception) -> c_int {
    const VERSION: c_int = 1;
    match core::mem::transmute::<u64, Option<Personality>>(frame.function.personality) {
        Some(personality) => personality(VERSION, actions, (*exception).class, exception, frame),
        None => CONTINUE_UNWIND,
    }
}

/// Returns only if it fails, and then no destructor has run.
unsafe extern "C" fn raise(caller: *mut Place, exception: *mut Exception) -> c_int {
    let mut walk = walk_from(caller);
    (*exception).catcher = loop {
        let Some(mut frame) = upcoming(&walk) else {
            return END_OF_STACK;
        };
        match ask(&mut frame, SEARCH_PHASE, exception) {
            HANDLER_FOUND => break frame.sp,
            CONTINUE_UNWIND => walk.pass(),
            _ => return FAILED_TO_SEARCH,
        }
    };
    land(&mut walk_from(caller), exception);
    FAILED_TO_LAND
}

unsafe extern "C" fn resume(caller: *mut Place, exception: *mut Exception) -> ! {
    let mut walk = walk_from(caller);
    // The caller has run all its destructors, so its personality routine has nothing to add.
    walk.pass();
    land(&mut walk, exception);
    die(format_args!(
        "a panic cannot go on unwinding: the stack has been damaged"
    ))
}

/// Goes to the next landing pad. It returns if there is none up to the frame that was to catch.
unsafe fn land(walk: &mut Walk, exception: *mut Exception) -> Option<()> {
    loop {
        let mut frame = upcoming(walk)?;
        let catches = frame.sp == (*exception).catcher;
        let actions = CLEANUP_PHASE | if catches { HANDLER_FRAME } else { 0 };
        match ask(&mut frame, actions, exception) {
            CONTINUE_UNWIND if !catches => walk.pass(),
            INSTALL_CONTEXT => {
                let (registers, segment) = walk.upcoming()?;
                let place = Place {
                    kept: CALLEE_SAVED.map(|number| registers.value(number).unwrap_or(0)),
                    sp: frame.sp + frame.function.pushed as usize,
                    pc: frame.pc,
                    segment,
                };
                __stacklet_libc_go_to(&place, frame.data[0], frame.data[1]);
            }
            _ => return None,
        }
    }
}

unsafe extern "C" fn backtrace(
    caller: *mut Place,
    visit: unsafe extern "C" fn(&mut Context, *mut c_void) -> c_int,
    data: *mut c_void,
) -> c_int {
    unsafe extern "C" {
        safe static __morestack_return: u8;
    }
    // The walk hides `__morestack`, unless it starts there because `_Unwind_Backtrace` has split.
    let has_split = (*caller).pc == &raw const __morestack_return as usize;
    for frame in walk_from(caller).skip(has_split.into()) {
        let Some(function) = table().function(frame.instruction()) else {
            break;
        };
        let mut context = Context {
            pc: frame.pc(),
            sp: frame.sp(),
            function,
            data: [0; 2],
        };
        if visit(&mut context, data) != NO_REASON {
            return FAILED_TO_SEARCH;
        }
    }
    END_OF_STACK
}

#[unsafe(no_mangle)]
unsafe extern "C" fn _Unwind_DeleteException(exception: *mut Exception) {
    if let Some(delete) = (*exception).delete {
        delete(FOREIGN_EXCEPTION_CAUGHT, exception);
    }
}

#[unsafe(no_mangle)]
extern "C" fn _Unwind_FindEnclosingFunction(pc: usize) -> u64 {
    let function = table().function(pc.wrapping_sub(1));
    function.map_or(0, |entry| entry.function)
}

#[unsafe(no_mangle)]
extern "C" fn _Unwind_GetIP(frame: &Context) -> usize {
    frame.pc
}

/// Every frame here is in a call, so its `pc` is a return address.
#[unsafe(no_mangle)]
extern "C" fn _Unwind_GetIPInfo(frame: &Context, is_interrupted: &mut c_int) -> usize {
    *is_interrupted = 0;
    frame.pc
}

/// As in libgcc, this is the CFA of the frame's callee.
#[unsafe(no_mangle)]
extern "C" fn _Unwind_GetCFA(frame: &Context) -> usize {
    frame.sp
}

#[unsafe(no_mangle)]
extern "C" fn _Unwind_GetLanguageSpecificData(frame: &Context) -> u64 {
    frame.function.language_data
}

#[unsafe(no_mangle)]
extern "C" fn _Unwind_GetRegionStart(frame: &Context) -> u64 {
    frame.function.function
}

/// No table on x86-64 counts from either base.
#[unsafe(no_mangle)]
extern "C" fn _Unwind_GetTextRelBase() -> usize {
    0
}
aliases!(_Unwind_GetDataRelBase => _Unwind_GetTextRelBase);

/// The ABI lets a personality routine set registers 0 and 1.
#[unsafe(no_mangle)]
extern "C" fn _Unwind_SetGR(frame: &mut Context, register: c_int, value: usize) {
    frame.data[register as usize] = value;
}

#[unsafe(no_mangle)]
extern "C" fn _Unwind_SetIP(frame: &mut Context, pc: usize) {
    frame.pc = pc;
}
