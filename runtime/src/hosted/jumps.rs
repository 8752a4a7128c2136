//! Jumps that the host has seen: `longjmp`, `setcontext` and their like.
//!
//! A jump to an older frame leaves segments and blocks behind, which [`catch_up`] frees. But the
//! same functions also switch between coroutines, whose frames all stay live. Those run on *foreign*
//! stacks, which the program made for itself. There nothing splits, and the thread's segments wait
//! as they are until a jump comes back to them.

use super::branches::{is_borrowed, is_branch, leave_branch};
use super::{limit, set_limit, stack};
use crate::segment::SegmentRef;
use crate::{Platform, Site};

fn older_segment_at(current: SegmentRef, sp: usize) -> Option<SegmentRef> {
    current.and_older().find(|segment| segment.contains(sp))
}

fn segment_at(current: SegmentRef, sp: usize) -> Option<SegmentRef> {
    older_segment_at(current, sp).or_else(|| current.and_newer().find(|it| it.contains(sp)))
}

/// Whether `sp` is on one of the calling thread's segments, and not on a foreign stack.
pub fn is_on_stack(sp: usize) -> bool {
    let current = stack().current.get();
    current.is_some_and(|current| segment_at(current, sp).is_some())
}

/// Hears that the stack pointer is about to move `from` one place `to` another, and whether the
/// program `may_return` to the frames that it leaves. If not, this returns whether the jump must
/// end in [`catch_up`]. A handler may interrupt it.
///
/// # Safety
///
/// The jump follows, before any checked code runs.
pub unsafe fn prepare_jump(from: usize, to: usize, may_return: bool) -> bool {
    let stack = stack();
    let Some(current) = stack.current.get() else {
        return false;
    };
    let target = match (segment_at(current, from), segment_at(current, to)) {
        // If assembly brought the thread to these stacks, it will take it back unseen too, and the
        // limit must still be there. In the second case the stack is an array in an older frame.
        (None, None) => return false,
        (Some(source), Some(target)) if source == target && source != current => return false,
        (Some(_), None) => {
            // The next signal will overwrite a branch that lies on the `sigaltstack`.
            if is_borrowed(&current) {
                stack.current.set(current.prev);
            }
            // Checks would work with the limit left in force, but might all take `foreign.s`.
            set_limit(0);
            return false;
        }
        (source, Some(target)) => {
            let newest = target.blocks.get().filter(|_| source == Some(target));
            let leaves_block = newest.is_some_and(|block| (from..to).contains(&block.slot));
            if !may_return && (leaves_block || target.count < current.count) {
                return true;
            }
            target
        }
    };
    // A coroutine's stack may be an array in one of the thread's own frames, so that going there
    // looks like a jump to an older frame. The newer segments then wait as spares, frames and all.
    stack.current.set(Some(target));
    set_limit(target.limit.get());
    false
}

/// Whether a jump to `sp` leaves [`catch_up`] something to do. A handler may interrupt it.
pub fn is_behind(sp: usize) -> bool {
    let Some(current) = stack().current.get() else {
        return false;
    };
    older_segment_at(current, sp).is_some_and(|target| {
        let has_dead_block = target.blocks.get().is_some_and(|block| block.slot < sp);
        target != current || has_dead_block || limit() != target.limit.get()
    })
}

/// Frees what a jump to `sp` has left behind, and sets the limit. `left` gets the note of each
/// branch that goes. A jump to a stack that is not the thread's changes nothing.
///
/// # Safety
///
/// The thread was started, and its frames below `sp` are dead. `P` and `T` are as for
/// [`enter_branch`](super::enter_branch).
pub unsafe fn catch_up<P: Platform, T>(sp: usize, mut left: impl FnMut(T)) {
    let stack = stack();
    let Some(target) = older_segment_at(stack.current(), sp) else {
        return;
    };
    let passed = stack.current().and_older().take_while(|&it| it != target);
    for _ in 0..passed.filter(is_branch).count() {
        // SAFETY: the jump has left this branch.
        left(unsafe { leave_branch::<P, T>() });
    }
    let site = Site {
        sp,
        ..Site::default()
    };
    stack.resume::<P>(Some(target), site);
    set_limit(stack.limit());
}
