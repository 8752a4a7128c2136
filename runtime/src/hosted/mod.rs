//! For a process whose C library owns the TCB, where signal handlers, `longjmp` and exceptions move
//! the stack pointer without asking the runtime.
//!
//! A signal may arrive between any two instructions of `__morestack`, so its handler must leave the
//! thread's segments alone. It gets a *branch*: a segment that points back to the interrupted one,
//! but that nothing points to. It grows like any other.
//!
//! ```text
//!     first <--> interrupted <--> spare
//!                     ^
//!                     +---------- branch <--> current
//! ```
//!
//! The functions that change a stack must not be interrupted by a handler.

use core::arch::{asm, global_asm};
use core::ptr::NonNull;

use crate::segment::{HEADER, SegmentRef, TRIPWIRE_BYTES};
use crate::{Platform, Settings, Site, Stack};

/// Defines the assembler macros that find the running thread's `Stack`.
macro_rules! stack_access {
    () => {
        include_str!("../hosted/tls.s")
    };
}
pub(crate) use stack_access;

// Stable Rust has no thread-local variables without `std`.
global_asm!(
    r#".pushsection .tbss.__stacklet_stack, "awT", @nobits"#,
    ".p2align 3",
    ".globl __stacklet_stack",
    ".type __stacklet_stack, @tls_object",
    ".size __stacklet_stack, {bytes}",
    "__stacklet_stack: .zero {bytes}",
    ".popsection",
    bytes = const size_of::<Stack>(),
);

/// Room for the header of a thread's first segment.
#[repr(C, align(16))]
pub struct Header([u8; HEADER]);

/// What lies at the top of a branch.
#[repr(C, align(16))]
struct Interrupted<T> {
    current: SegmentRef,
    limit: usize,
    note: T,
}

fn stack() -> &'static Stack {
    let stack: *const Stack;
    // SAFETY: it is the variable above, and the reference cannot leave its thread.
    unsafe {
        asm!(
            "mov {0}, fs:[0]",
            "lea {0}, [{0} + __stacklet_stack@tpoff]",
            out(reg) stack,
            options(nostack, pure, readonly),
        );
        &*stack
    }
}

fn limit() -> usize {
    let limit;
    // SAFETY: it reads the word that every check reads.
    unsafe { asm!("mov {}, fs:[{}]", out(reg) limit, const crate::tcb::LIMIT, options(nostack)) };
    limit
}

fn set_limit(limit: usize) {
    // SAFETY: the C library leaves this word to split-stack runtimes.
    unsafe { asm!("mov fs:[{}], {}", const crate::tcb::LIMIT, in(reg) limit, options(nostack)) };
}

/// Whether the calling thread is between [`start`] and [`finish`]. If not, this also makes sure that
/// its checks all pass: its TCB may hold the limit of an earlier thread.
pub fn ensure_limit() -> bool {
    let is_started = stack().current.get().is_some();
    if !is_started {
        set_limit(0);
    }
    is_started
}

/// Makes the stack that the calling thread is on its first segment. If that is smaller than the
/// reserve, the first checked call splits.
///
/// # Safety
///
/// `settings` are valid. The stack reaches down to `base`. `header` lies above all frames of checked
/// code, in the same mapping, and stays until [`finish`].
pub unsafe fn start(base: usize, header: *mut Header, settings: &Settings) {
    let bytes = header as usize + HEADER - base;
    // SAFETY: starting writes only the header, and a limit above the frames fails every check.
    unsafe {
        let memory = NonNull::slice_from_raw_parts(NonNull::new_unchecked(base as *mut u8), bytes);
        stack().start(memory, settings, false);
    }
    set_limit(stack().limit());
}

/// Gives back all that the calling thread's stack holds. Its checks all pass from then on.
///
/// # Safety
///
/// The thread was started, and is on its first segment. `P` is the installed platform.
pub unsafe fn finish<P: Platform>() {
    // SAFETY: no frame is left on the other segments.
    unsafe { stack().release::<P>() };
    stack().current.set(None);
    set_limit(0);
}

/// Makes a new branch of `bytes` the current segment, and returns its stack pointer, or `None` if
/// there is no memory. The interrupted code's lowest live address is `sp`.
///
/// # Safety
///
/// The thread was started, and runs no checked code until it is on the branch. `bytes` is a multiple
/// of 16 and well over the reserve. `P` is the installed platform.
pub unsafe fn enter_branch<P: Platform, T>(bytes: usize, sp: usize, note: T) -> Option<usize> {
    let stack = stack();
    let current = stack.current();
    // Inside `__morestack`, the stack pointer may be one segment off in either direction.
    let (from, sp) = [Some(current), current.prev, current.next.get()]
        .into_iter()
        .flatten()
        .find(|segment| segment.contains(sp))
        .map_or((current, current.top()), |segment| (segment, sp));

    let base = stack.allocate_segment::<P>(bytes)?;
    // SAFETY: the memory is new, and large enough for all that is put in it.
    unsafe {
        let branch = SegmentRef::create(base, bytes, TRIPWIRE_BYTES, stack.reserve(), Some(from));
        branch.entered_from.set(sp);
        let limit = limit();
        interrupted(branch).write(Interrupted {
            current,
            limit,
            note,
        });
        stack.current.set(Some(branch));
        set_limit(branch.limit.get());
        Some(interrupted::<T>(branch) as usize)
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
    stack.free_after::<P>(branch);
    stack.free_segment::<P>(branch);
    interrupted.note
}

fn is_branch(segment: &SegmentRef) -> bool {
    let is_unlinked = |prev: SegmentRef| prev.next.get() != Some(*segment);
    segment.prev.is_some_and(is_unlinked)
}

fn interrupted<T>(branch: SegmentRef) -> *mut Interrupted<T> {
    (branch.top() - size_of::<Interrupted<T>>()) as *mut _
}

/// Whether a jump to `sp` leaves [`catch_up`] something to do.
pub fn is_behind(sp: usize) -> bool {
    stack().current.get().is_some_and(|current| {
        !current.contains(sp) || current.blocks.get().is_some_and(|block| block.slot < sp)
    })
}

/// Frees what a jump to `sp` has left behind, and sets the limit. `left` gets the note of each
/// branch that goes. A jump to a stack that is not the thread's changes nothing.
///
/// # Safety
///
/// The thread was started, and its frames below `sp` are dead. `P` and `T` are as for
/// [`enter_branch`].
pub unsafe fn catch_up<P: Platform, T>(sp: usize, mut left: impl FnMut(T)) {
    let stack = stack();
    let segments = || stack.current().and_older();
    let Some(target) = segments().find(|segment| segment.contains(sp)) else {
        return;
    };
    let passed = segments().take_while(|&segment| segment != target);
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

/// Puts the real return address back in the `slot` of a frame that owns alloca blocks, so that an
/// unwinder can pass it. The blocks stay until [`catch_up`].
///
/// # Safety
///
/// `slot` is where a live frame of the calling thread keeps its return address.
pub unsafe fn restore_return_address(slot: usize) {
    let segment = stack().current().and_older().find(|it| it.contains(slot));
    let newest = segment.and_then(|segment| segment.blocks.get());
    let blocks = core::iter::successors(newest, |block| block.next);
    for block in blocks.filter(|block| block.slot == slot) {
        // SAFETY: the slot is live, and nothing holds a reference to the header.
        unsafe {
            if let Some(return_address) = block.return_address {
                (slot as *mut usize).write(return_address.get());
            }
            // An alloca in one of the frame's destructors will look like the first of a new
            // call. It must not take this block for the remains of an old one.
            (*block.0.as_ptr()).slot += 1;
        }
    }
}
