//! A signal may arrive between any two instructions of `__morestack`. If its handler split in the
//! usual way, it could take the very spare that the interrupted code has just chosen. So it gets a
//! *branch*: a segment that points back to the interrupted one, but that nothing points to. A branch
//! grows like any other segment.
//!
//! ```text
//!     first <--> interrupted <--> spare
//!                     ^
//!                     +---------- branch <--> current
//! ```

use core::mem::MaybeUninit;

use super::{Header, limit, set_limit, stack};
use crate::Platform;
use crate::segment::{SegmentRef, TRIPWIRE_BYTES};

/// What lies at the top of a branch.
#[repr(C, align(16))]
struct Interrupted<T> {
    current: SegmentRef,
    limit: usize,
    note: T,
}

/// Room for all that lies above a branch's first frame.
#[repr(C)]
pub struct BranchHeader<T>(MaybeUninit<(Interrupted<T>, Header)>);

/// Makes a new branch of `bytes` the current segment, and returns its stack pointer, or `None` if
/// there is no memory. The interrupted code's lowest live address is `sp`.
///
/// # Safety
///
/// The thread was started, and runs no checked code until it is on the branch. `bytes` is a multiple
/// of 16 and well over the reserve. `P` is the installed platform.
pub unsafe fn enter_branch<P: Platform, T>(bytes: usize, sp: usize, note: T) -> Option<usize> {
    let (base, reserve) = (stack().allocate_segment::<P>(bytes)?, stack().reserve());
    // SAFETY: the memory is new, and large enough for all that is put in it.
    Some(unsafe { enter(base..base + bytes, TRIPWIRE_BYTES, reserve, sp, note) })
}

/// [`enter_branch`] on the stack that the handler is on already, from `base` up to `header`.
///
/// # Safety
///
/// As for [`enter_branch`]. That stack is the handler's alone, and `reserve` holds the service of a
/// request.
pub unsafe fn borrow_branch<T>(
    base: usize,
    header: *mut BranchHeader<T>,
    reserve: usize,
    sp: usize,
    note: T,
) -> usize {
    // SAFETY: the caller's promise. With no tripwire, only the header is written.
    unsafe { enter(base..header.add(1) as usize, 0, reserve, sp, note) }
}

unsafe fn enter<T>(
    memory: core::ops::Range<usize>,
    tripwire: usize,
    reserve: usize,
    sp: usize,
    note: T,
) -> usize {
    let stack = stack();
    let current = stack.current();
    // Inside `__morestack`, the stack pointer may be one segment off in either direction.
    let (from, sp) = [Some(current), current.prev, current.next.get()]
        .into_iter()
        .flatten()
        .find(|segment| segment.contains(sp))
        .map_or((current, current.top()), |segment| (segment, sp));

    // SAFETY: the callers vouch for the memory.
    unsafe {
        let branch = SegmentRef::create(
            memory.start,
            memory.len(),
            tripwire,
            reserve,
            Some(from),
            false,
        );
        branch.entered_from.set(sp);
        let limit = limit();
        interrupted(branch).write(Interrupted {
            current,
            limit,
            note,
        });
        stack.current.set(Some(branch));
        set_limit(branch.limit.get());
        interrupted::<T>(branch) as usize
    }
}

/// Frees the newest branch, puts back what it interrupted, and returns its note.
///
/// # Safety
///
/// The thread has left that branch for good. `P` and `T` are as for [`enter_branch`].
pub unsafe fn leave_branch<P: Platform, T>() -> T {
    let stack = stack();
    let branch = stack.current().and_older().find(is_branch);
    let branch = branch.expect("a handler runs on a branch");
    // SAFETY: `enter_branch` wrote it, and it is read once.
    let interrupted = unsafe { interrupted::<T>(branch).read() };
    stack.current.set(Some(interrupted.current));
    set_limit(interrupted.limit);
    stack.empty_chain::<P>(branch);
    if !is_borrowed(&branch) {
        stack.free_segment::<P>(branch);
    }
    interrupted.note
}

/// [`leave_branch`] for the branch that started with the stack pointer `sp`. It need not be the
/// newest: a handler that switches coroutines lets other handlers start and end meanwhile.
///
/// # Safety
///
/// As for [`leave_branch`].
pub unsafe fn leave_branch_at<P: Platform, T>(sp: usize) -> T {
    // SAFETY: `enter` put the stack pointer this far under the header, and the branch is live.
    unsafe {
        let branch = SegmentRef::from_top(sp + size_of::<Interrupted<T>>());
        stack().current.set(branch);
        leave_branch::<P, T>()
    }
}

/// Whether the current segment came from [`borrow_branch`].
pub fn is_on_borrowed_branch() -> bool {
    stack().current.get().is_some_and(|it| is_borrowed(&it))
}

pub(super) fn is_borrowed(segment: &SegmentRef) -> bool {
    segment.tripwire == 0 && segment.prev.is_some()
}

pub(super) fn is_branch(segment: &SegmentRef) -> bool {
    let is_unlinked = |prev: SegmentRef| prev.next.get() != Some(*segment);
    segment.prev.is_some_and(is_unlinked)
}

fn interrupted<T>(branch: SegmentRef) -> *mut Interrupted<T> {
    (branch.top() - size_of::<Interrupted<T>>()) as *mut _
}
