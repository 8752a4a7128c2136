//! Where a walk starts: at the running task's own registers, or a stopped thread's.

use core::arch::global_asm;

use stacklet::__private::{Callback, call_back};
use stacklet::walk::format::{RBP, RSP, XMM0};
use stacklet::walk::{Registers, Walk};

use crate::machine::registers::{Interrupted, Suspended};
use crate::records::task::Task;

/// Where XSAVE puts `xmm0`.
const XSAVE_XMM0: usize = 160;
/// Where compilers have every check read the limit.
const TCB_LIMIT: usize = 0x70;

global_asm!(
    stacklet::asm_macros!(),
    include_str!("registers.s"),
    tcb_limit = const TCB_LIMIT,
    on_patched_point = sym super::patch::on_patched_point,
);

stacklet::routines_that_call_back! {
    /// Its callback takes the routine's own `pc`, `rsp` and `rbp`.
    fn __stacklet_save_registers(callback: Callback<usize, usize, usize>, data: *mut ());
}

unsafe extern "C" {
    safe static __stacklet_thread_start: u8;
}

/// Runs `f` on a walk of the caller's own stack, from the caller's frame up. Other threads run on.
#[inline(always)]
pub fn walk<F: FnOnce(Walk<'_>) -> R, R>(f: F) -> R {
    // SAFETY: the routine calls its callback once, with its data and what the walk needs.
    unsafe {
        call_back(
            |pc, sp, mut fp| f(walk_above_saver(pc, sp, &mut fp)),
            |data, shim| __stacklet_save_registers(shim, data),
        )
    }
}

/// A walk from the caller of `__stacklet_save_registers`.
///
/// # Safety
///
/// The arguments are those that it gave its [`Callback`], which has not returned.
pub(super) unsafe fn walk_above_saver(pc: usize, sp: usize, fp: &mut usize) -> Walk<'_> {
    let registers = Registers::in_call(pc, sp).kept_at(RBP as u16, fp);
    // SAFETY: the frames above the callback stay until it returns.
    let mut walk = unsafe { super::walk_from(&Task::running().tcb.stack, registers) };
    walk.next();
    walk
}

/// # Safety
///
/// `saved` is what an interrupt or a fault has saved.
pub(super) unsafe fn of_interrupted(saved: *mut Interrupted) -> Registers {
    // SAFETY: the caller's promise.
    unsafe {
        let mut registers = Registers::interrupted((*saved).rip, (*saved).rsp);
        for (index, number) in (0..16).filter(|&number| number != RSP).enumerate() {
            registers = registers.kept_at(number as u16, &raw mut (*saved).registers[index]);
        }
        registers.kept_at(XMM0 as u16, saved.byte_add(XSAVE_XMM0).cast())
    }
}

/// # Safety
///
/// `saved` is what a thread that blocked or yielded has left on its stack.
pub(super) unsafe fn of_suspended(saved: *mut Suspended) -> Registers {
    // SAFETY: the caller's promise.
    unsafe {
        // A thread that has not started will "return" to a function's first instruction.
        let at = if (*saved).rip == &raw const __stacklet_thread_start as usize {
            Registers::interrupted
        } else {
            Registers::in_call
        };
        at((*saved).rip, saved.add(1) as usize)
            .kept_at(3, &raw mut (*saved).rbx)
            .kept_at(6, &raw mut (*saved).rbp)
            .kept_at(12, &raw mut (*saved).r12)
            .kept_at(13, &raw mut (*saved).r13)
            .kept_at(14, &raw mut (*saved).r14)
            .kept_at(15, &raw mut (*saved).r15)
    }
}
