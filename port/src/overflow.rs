//! What becomes of a stack that cannot grow.
//!
//! The runtime reports it on the system stack, where a kernel could not end a thread in its usual
//! way: that may block, and leaves by a context switch. So the stack that overflowed is emptied, and
//! the kernel hears of it there.

use stacklet::Cause;

use crate::cpu::Fixed;
use crate::{__stacklet_port_overflow, asm};

/// A stack that could not grow.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Overflow {
    /// Why not.
    pub cause: Cause,
    /// Whether the kernel must stop, as there is no stack to go on with: it was a fixed one, memory
    /// is damaged, or the thread has overflowed again while it was told of the first time.
    pub is_fatal: bool,
    /// Whether a handler or a system call is cut short, so that an interrupt may want acknowledging.
    pub is_in_handler: bool,
    /// The bytes of the frame or alloca that did not fit.
    pub requested: usize,
    /// The bytes of frames and alloca blocks that were in use.
    pub depth: usize,
    /// An address in the function that asked, or 0 if a guard did.
    pub pc: usize,
}

impl Overflow {
    pub(crate) fn of(overflow: stacklet::Overflow) -> Self {
        Self {
            is_in_handler: false,
            depth: overflow.depth,
            pc: overflow.site.pc,
            ..Self::at_guard(overflow.cause, overflow.requested)
        }
    }

    pub(crate) fn at_guard(cause: Cause, requested: usize) -> Self {
        Self {
            cause,
            is_fatal: false,
            is_in_handler: true,
            requested,
            depth: 0,
            pc: 0,
        }
    }
}

/// Tells the kernel that the context which was left for this fixed stack has overflowed.
pub(crate) fn raise(mut overflow: Overflow) -> ! {
    // SAFETY: the runtime and the guard call this on a fixed stack, for the running thread. `Port`
    // promises that the frames which are given up can be.
    unsafe {
        let (fixed, state) = (Fixed::current(), (*asm::thread()).state());
        let context = &mut *fixed.left();
        overflow.is_in_handler |= state.nest.is_some();
        overflow.is_fatal = overflow.cause == Cause::Overrun
            || !fixed.is_first
            || !context.is_started()
            || core::mem::replace(&mut state.has_overflowed, true);
        if overflow.is_fatal {
            __stacklet_port_overflow(&overflow);
        }
        let top = context.empty();
        asm::__stacklet_port_restart(state.overflow.write(overflow), report, context, top)
    }
}

unsafe extern "C" fn report(overflow: *const Overflow) -> ! {
    // SAFETY: `raise` has written it.
    __stacklet_port_overflow(&unsafe { overflow.read() })
}
