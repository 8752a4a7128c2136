//! Coroutine stacks that are local arrays.
//!
//! Such a stack lies inside a segment. Checks pass there, so nothing splits. But the runtime goes by
//! `rsp` in two more places. A `longjmp` into the array looks like one to an older frame, and frees
//! the resumer's segments. A call of unbounded code moves to a guarded segment, which is still
//! current if a callback yields.
//!
//! Neither does harm while the array and its resumer share one guarded segment. So in a program that
//! could do either, a function that may hold such an array always runs on one, and that has as much
//! room as a thread has on Linux.

use std::collections::HashSet;

use iced_x86::Instruction;

use super::patch::Patches;
use super::thunks::Guard;
use crate::cost::Costs;
use crate::frame::{Callee, Cause, Frame};
use crate::program::Program;

/// A smaller frame is taken to hold no stack.
const SMALLEST_STACK: i64 = 4096;
const LINUX_STACK: u64 = 8 << 20;

const NOP: u8 = 0x90;
const JMP_SHORT: u8 = 0xeb;
const JMP_NEAR: u8 = 0xe9;

/// The patches, if the program needs any.
pub fn keep_in_one_piece(program: &Program<'_>) -> Option<Patches> {
    let image = program.image();
    let runtime = &image.runtime;
    let own = || (program.frames.iter()).filter(|it| !runtime.text.contains(&it.entry));
    if runtime.is_port || !own().any(Frame::has_coroutines) {
        return None;
    }
    let costs = Costs::new(program);
    let misleads = |function| {
        let unbounded = costs.of(Callee::Direct(function)).unbounded;
        unbounded.is_some_and(|cause| cause != Cause::Foreign)
            || (image.function(function)).is_some_and(|it| it.name.contains("longjmp"))
    };
    if !(own().flat_map(callees).chain(program.pointer_targets())).any(misleads) {
        return None;
    }

    let mut patches = Patches::default();
    let has_room = |frame: &Frame| {
        !frame.allocas.is_empty() || frame.prologue.is_some_and(|it| it.bytes >= SMALLEST_STACK)
    };
    let holders = own().filter(|it| has_room(it) && leads_to_a_switch(program, it));
    let moved = holders.filter_map(|it| move_to_guarded_segment(program, it, &mut patches));
    if moved.count() == 0 {
        return None;
    }
    patches.write(runtime.guarded_slack?, &LINUX_STACK.to_le_bytes());
    Some(patches)
}

fn callees(frame: &Frame) -> impl Iterator<Item = u64> {
    frame.uses.iter().filter_map(|used| used.callee.direct())
}

/// Whether `start` switches stacks, or gets to a function that does by direct calls.
fn leads_to_a_switch(program: &Program<'_>, start: &Frame) -> bool {
    let runtime = &program.image().runtime;
    let (mut seen, mut stack) = (HashSet::new(), vec![start]);
    while let Some(frame) = stack.pop() {
        if frame.has_coroutines() {
            return true;
        }
        let new = callees(frame).filter(|to| !runtime.text.contains(to) && seen.insert(*to));
        stack.extend(new.filter_map(|to| program.frame(to)));
    }
    false
}

/// Makes a function's check always fail, and its slow path call `__morestack_non_split`.
fn move_to_guarded_segment(
    program: &Program<'_>,
    frame: &Frame,
    patches: &mut Patches,
) -> Option<()> {
    let image = program.image();
    let guard = Guard::read(image, frame.prologue?.compare)?;
    let call = Some(image.instruction(frame.split?.call)).filter(|call| {
        call.is_call_near() && call.near_branch_target() == image.runtime.morestack
    })?;
    patches.redirect(&call, image.runtime.non_split?);

    let last: &Instruction = guard.between.last().unwrap_or(&guard.compare);
    let branch = image.instruction(last.next_ip());
    let opcode = match branch.len() {
        length if branch.next_ip() == guard.fail => vec![NOP; length],
        2 => vec![JMP_SHORT],
        _ => vec![NOP, JMP_NEAR],
    };
    patches.write(branch.ip(), &opcode);
    Some(())
}
