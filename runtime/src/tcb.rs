//! The TCB, whose layout the compilers fix.

use core::cell::Cell;
use core::mem::offset_of;

use crate::Stack;

/// What the `%fs` base points to while a thread runs, unless [`tcb_at_gs!`](crate::tcb_at_gs) has
/// moved it.
///
/// Compiled code expects three words at fixed offsets. The gaps between them hold the [`Stack`]
/// and 32 bytes, `T`, for the platform. A thread's `__thread` variables lie just below.
#[repr(C, align(16))]
pub struct Tcb<T = [usize; 4]> {
    this: Cell<*const Self>,
    /// The platform's own.
    pub platform: T,
    canary: Cell<usize>,
    /// The thread's segments.
    pub stack: Stack,
    limit: Cell<usize>,
}

pub(crate) const LIMIT: usize = 0x70;

impl<T> Tcb<T> {
    /// Where split-stack prologues read the limit.
    pub const LIMIT_OFFSET: usize = LIMIT;

    /// A TCB with no stack yet. Its limit is 0, which lets every check pass.
    pub const fn new(platform: T) -> Self {
        const {
            assert!(offset_of!(Self, this) == 0);
            assert!(offset_of!(Self, canary) == 0x28, "T must be 32 bytes");
            assert!(offset_of!(Self, limit) == LIMIT);
        }
        Self {
            this: Cell::new(core::ptr::null()),
            platform,
            canary: Cell::new(0),
            stack: Stack::new(),
            limit: Cell::new(0),
        }
    }

    /// Fills in the words that compiled code reads: the TCB's own address, the stack protector's
    /// `canary` and the limit. Call it with the TCB at its final address, after [`Stack::start`],
    /// and again after [`Stack::release`] if the TCB is to be used anew.
    pub fn activate(&self, canary: usize) {
        self.this.set(self);
        self.canary.set(canary);
        self.limit.set(self.stack.limit());
    }
}

/// Puts the running thread's [`Tcb`] at this offset from the `%gs` base, for a kernel whose `%fs`
/// belongs to user programs.
///
/// Compilers can only check against `%fs:0x70`, so the link step has to move their checks. The
/// runtime reaches the [`Stack`] and the limit in the same way, by single instructions with a fixed
/// offset from `%fs`, and is moved with them. So this only defines the symbol that the link step
/// looks for, `__stacklet_gs_offset`.
#[macro_export]
macro_rules! tcb_at_gs {
    ($offset:expr) => {
        ::core::arch::global_asm!(
            ".globl __stacklet_gs_offset",
            ".set __stacklet_gs_offset, {}",
            const $offset,
        );
    };
}
