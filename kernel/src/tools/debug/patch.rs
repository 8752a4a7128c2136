//! Changing code while other threads and CPUs run it.

use stacklet::stackmap::{Patch, PatchError, Point};
use stacklet::walk::Frame;
use stacklet::walk::format::{CALLEE_SAVED, RBP, XMM0};
use x86_64::registers::control::{Cr0, Cr0Flags};

use super::registers::walk_above_saver;
use crate::api::thread;
use crate::records::system;
use crate::records::task::{Kind, Task};
use crate::sched::{preempt, wait, world};

// Code in `registers.s`, of which only the addresses matter here.
unsafe extern "C" {
    safe static __stacklet_patched: u8;
    safe static __stacklet_leave_invalidated: u8;
}

/// The program's stack maps and patch points, by address.
pub fn points() -> impl Iterator<Item = Point> {
    super::table().points()
}

/// Rewrites the code of `point`. When this returns, no thread will start on the old code again.
///
/// It stops the other CPUs and visits every thread. If one was preempted within the point's bytes,
/// it waits for that thread to leave them. A handler cannot wait, and gets [`PatchError::Busy`].
///
/// # Safety
///
/// The function works with the patch in place, in all its activations. A [`Patch::Call`] target has
/// the point's signature. [`Patch::Code`] keeps the record's live-outs, leaves the stack alone, and
/// has no call but as its last instruction. After [`Patch::Invalidate`], callers take any result
/// from the function: it is not inlined, and the compiler knows nothing of what it returns.
pub unsafe fn patch(point: Point, patch: Patch<'_>) -> Result<(), PatchError> {
    let can_wait = Task::running().kind == Kind::Thread;
    loop {
        // SAFETY: the world is stopped, and the caller vouches for the patch.
        let attempt = || unsafe { try_patch(point, patch, can_wait) };
        match system::call(|| world::stop(attempt)) {
            Err(PatchError::Busy) if can_wait => thread::yield_now(),
            result => return result,
        }
    }
}

/// # Safety
///
/// As for [`patch`], on the system stack with the world stopped.
unsafe fn try_patch(point: Point, patch: Patch<'_>, can_wait: bool) -> Result<(), PatchError> {
    let waits = wait::lock();
    // SAFETY: the world is stopped, so saved registers stay. A thread that has none is in a call.
    let pc = |task| unsafe { preempt::registers_of(task).map(|it| it.as_ref().rip) };
    let pcs = || waits.threads.iter().filter_map(pc);
    let code = point.code();
    if !can_wait && pcs().any(|pc| code.start < pc && pc < code.end) {
        return Err(PatchError::Busy);
    }
    // SAFETY: only this CPU ignores the rights of pages, and only while nothing else runs on it.
    // The others serialise as they leave the stop, and this one by writing CR0.
    unsafe {
        Cr0::update(|flags| flags.remove(Cr0Flags::WRITE_PROTECT));
        let result = point.try_patch(patch, &raw const __stacklet_patched as usize, &mut pcs());
        Cr0::update(|flags| flags.insert(Cr0Flags::WRITE_PROTECT));
        result
    }
}

/// Called by `__stacklet_patched`, through `__stacklet_save_registers`.
pub(super) unsafe extern "C" fn on_patched_point(_: *mut (), pc: usize, sp: usize, mut fp: usize) {
    // SAFETY: the arguments come from the routine.
    let mut walk = unsafe { walk_above_saver(pc, sp, &mut fp) };
    let frame = walk.nth(1).expect("the stub has a caller");
    let values = frame
        .values()
        .find(|values| !values.point().code().is_empty());
    // SAFETY: only a point calls the stub.
    if let Some(result) = unsafe { Point::dispatch(values.expect("that is at a point")) } {
        let caller = walk
            .next()
            .expect("a function with a stack map has a caller");
        // With interrupts off, so that no walk finds the frame half left.
        // SAFETY: the fallback has done the function's work.
        system::call(|| unsafe { leave(&frame, &caller, result as usize) });
    }
}

/// Has the stub return to code that leaves `frame`, as the function's own epilogue would.
///
/// # Safety
///
/// `frame` called the stub, and `caller` is the next frame of the same walk.
unsafe fn leave(frame: &Frame<'_>, caller: &Frame<'_>, result: usize) {
    const RAX: u16 = 0;
    // SAFETY: the function will not run again, so its registers are free. The stub's return address
    // lies just below its caller's stack pointer.
    unsafe {
        for register in CALLEE_SAVED.into_iter().filter(|&register| register != RBP) {
            let value = caller.register(register as u16);
            frame.set_register(register as u16, value.expect("the stub keeps it"));
        }
        frame.set_register(RAX, result);
        frame.set_register(XMM0 as u16, result);
        let after_nop = &raw const __stacklet_leave_invalidated as usize + 1;
        ((frame.sp() - 8) as *mut usize).write(after_nop);
    }
}
