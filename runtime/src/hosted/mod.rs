//! For a process whose C library owns the TCB, and where signal handlers, jumps, exceptions and
//! coroutines move the stack pointer without asking the runtime.
//!
//! | File | Deals with |
//! |---|---|
//! | `tls.s` | a `Stack` that is a thread-local variable |
//! | `cross.s` | a quick split with no link step to lead to it |
//! | `branches.rs` | signal handlers |
//! | `jumps.rs` | jumps that the host has seen |
//! | `foreign.s` | code on a stack that the program made for itself |
//! | `reserves.rs` | reserves that are larger than the rest of their segments |
//! | `diversions.rs` | unwinders that meet a frame with alloca blocks |
//!
//! The functions that change a stack must not be interrupted by a handler, unless they say so.

mod branches;
mod diversions;
mod jumps;
mod reserves;

use core::arch::{asm, global_asm};
use core::ptr::NonNull;

pub use branches::{enter_branch, leave_branch};
pub use diversions::restore_return_address;
pub use jumps::{catch_up, is_behind};

use crate::segment::HEADER;
use crate::service::{self, Kind, Request};
use crate::{Platform, Settings, Stack};

/// What only Stacklet's own Linux port uses.
#[doc(hidden)]
pub mod __private {
    pub use super::branches::{
        BranchHeader, borrow_branch, is_on_borrowed_branch, leave_branch_at,
    };
    pub use super::jumps::{is_on_stack, prepare_jump};
    pub use super::reserves::set_first_reserve;
}

crate::asm::runtime_asm!("foreign.s";);

/// Defines the assembler macros that find the running thread's `Stack`.
macro_rules! stack_access {
    () => {
        concat!(
            include_str!("../hosted/tls.s"),
            include_str!("../hosted/cross.s")
        )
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

/// Carries out a request as in a kernel, but for what `reserves.rs` and `diversions.rs` add.
///
/// # Safety
///
/// `request` is at the stack pointer of the thread that owns `stack`, which waits in the runtime's
/// assembly.
#[doc(hidden)]
pub unsafe fn serve<P: Platform>(request: *mut Request, stack: &Stack) {
    // SAFETY: the caller's promise is the same. A function with an alloca has an `rbp` frame.
    unsafe {
        let Request { kind, a, b, .. } = *request;
        let serve = || service::serve::<P>(request, stack);
        match kind {
            Kind::GrowQuick => reserves::for_segment(stack, a, serve),
            Kind::Grow | Kind::GrowForUnchecked | Kind::MakeChain => {
                reserves::for_segment(stack, a.saturating_add(b), serve)
            }
            Kind::AllocateBlock => {
                let slot = ((*request).saved_rbp + 8) as *mut usize;
                diversions::keep_unwindable(slot, || reserves::for_block(stack, serve));
            }
            _ => serve(),
        }
    }
}
