//! In a process, a page that is never touched costs nothing, so a reserve can be as large as a whole
//! ordinary stack. Counted as in a kernel, such reserves would use up the budget with a few
//! segments, and make a shallow stack look deep. So here the budget and the sizes in a thread's
//! settings all leave out the extra reserve, and it is added for the time of each request.

use super::{set_limit, stack};
use crate::Stack;

/// What a segment's header, tripwire and own reserve come to at most.
const OVERHEAD: usize = 4 << 10;

/// The bytes of the current chain that are reserves.
fn reserves(stack: &Stack) -> usize {
    let current = stack.current();
    let first = current.first;
    let later = (current.count as usize - 1) * stack.extra_reserve.get() as usize;
    first.bytes() - first.room() + later
}

fn with_credit(stack: &Stack, credit: usize, serve: impl FnOnce()) {
    let budget = stack.budget.get();
    stack.budget.set(budget.saturating_add(credit));
    serve();
    stack.budget.set(budget);
}

pub(super) fn for_block(stack: &Stack, serve: impl FnOnce()) {
    with_credit(stack, reserves(stack), serve);
}

/// Serves a request that may allocate a segment for a call that `needs` so many bytes.
pub(super) fn for_segment(stack: &Stack, needs: usize, serve: impl FnOnce()) {
    let (min, max) = (stack.min_segment.get(), stack.max_segment.get());
    let (reserves, extra) = (reserves(stack), stack.extra_reserve.get());
    let half = stack.current().total.get().saturating_sub(reserves) / 2;
    let usual = 1usize << half.clamp(min as usize, max as usize).ilog2();
    let room = match needs.saturating_add(OVERHEAD) {
        fits if fits <= usual => usual,
        large => large.saturating_add(min as usize),
    };
    let bytes = u32::try_from(room).map_or(min, |room| room.saturating_add(extra));
    stack.min_segment.set(bytes);
    stack.max_segment.set(bytes);
    with_credit(stack, reserves + extra as usize, serve);
    stack.min_segment.set(min);
    stack.max_segment.set(max);
}

/// Gives the calling thread's first segment a reserve of `bytes`, for a stack too small for the
/// usual one.
///
/// # Safety
///
/// The thread has just been started. `bytes` holds a signal and the service of a request.
pub unsafe fn set_first_reserve(bytes: usize) {
    let first = stack().current();
    first.limit.set(first.base + bytes);
    set_limit(first.limit.get());
}
