//! A warning for the one kind of foreign stack that the runtime cannot always recognise.
//!
//! A coroutine's stack may be a local array, and then lies inside a segment. Checks pass there, so
//! nothing splits. But the runtime goes by `rsp` in two more places. A `longjmp` into the array looks
//! like one to an older frame, and frees the resumer's segments. A call of unbounded code moves to a
//! guarded segment, which is still current if a callback yields.

use std::collections::HashSet;

use crate::frame::{Cause, Frame};
use crate::program::Program;
use crate::source;

/// A smaller frame is taken to hold no stack.
const SMALLEST_STACK: i64 = 4096;

/// The warning, if a function may hold such a stack and the program does one of those two things.
/// `unbounded` has the functions that run on a guarded segment.
pub fn warning(
    program: &Program<'_>,
    mut unbounded: impl Iterator<Item = (u64, Cause)>,
) -> Option<String> {
    let image = program.image();
    let name = |address| source::name(image, address);
    let own = || (program.frames.iter()).filter(|it| !image.runtime.text.contains(&it.entry));
    if image.runtime.is_port || !own().any(Frame::has_coroutines) {
        return None;
    }
    let is_longjmp = |to| (image.function(to)).is_some_and(|it| it.name.contains("longjmp"));
    let harm = if own().flat_map(callees).any(is_longjmp) {
        "be entered by `longjmp`".to_owned()
    } else {
        let (function, _) = unbounded.find(|&(_, cause)| cause != Cause::Foreign)?;
        format!("be left during a call of `{}`", name(function))
    };
    let bytes = |frame: &Frame| frame.prologue.map_or(0, |it| it.bytes);
    let (holder, switch) = own()
        .filter(|it| bytes(it) >= SMALLEST_STACK || !it.allocas.is_empty())
        .filter_map(|it| Some((it, switch_under(program, it)?)))
        .max_by_key(|(it, _)| bytes(it))?;
    Some(format!(
        "`{}` switches stacks, and `{}` may have one as a local array. Such a stack must not {harm}: \
         take it from `malloc`, or make it static.",
        name(switch),
        name(holder.entry)
    ))
}

fn callees(frame: &Frame) -> impl Iterator<Item = u64> {
    frame.uses.iter().filter_map(|used| used.callee.direct())
}

/// A function that switches stacks, among those that direct calls lead to from `start`.
fn switch_under(program: &Program<'_>, start: &Frame) -> Option<u64> {
    let runtime = &program.image().runtime;
    let (mut seen, mut stack) = (HashSet::new(), vec![start]);
    while let Some(frame) = stack.pop() {
        if frame.has_coroutines() {
            return Some(frame.entry);
        }
        let new = callees(frame).filter(|to| !runtime.text.contains(to) && seen.insert(*to));
        stack.extend(new.filter_map(|to| program.frame(to)));
    }
    None
}
