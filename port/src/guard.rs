//! The guard, through which a handler runs checked code.
//!
//! A handler cannot use the context that it finds. On an IST stack the limit belongs to other memory.
//! On the thread's own stack it may have stopped `__morestack` between the change of the limit and
//! that of `rsp`. And a thread at the end of its budget would overflow in the timer's handler.
//!
//! So a guard sets that context aside, whatever state it is in, and gives the handler a new stack
//! that grows. The stack is the thread's and not the CPU's, so the handler may block or switch threads.

use core::ptr::NonNull;
use core::sync::atomic::Ordering::{Acquire, Release};

use stacklet::__private::call_back;
use stacklet::{Cause, Platform};

use crate::cpu::Fixed;
use crate::thread::Context;
use crate::{Cpu, Kernel, Overflow, asm, overflow};

/// One page, which any kernel can allocate.
pub(crate) const FIRST_SEGMENT_BYTES: usize = 4096;

/// Runs `work` on a stack of its own, as a handler must run all checked code.
///
/// The link adds guards by itself. It asks for this one only where it cannot, as in a handler that
/// calls through a pointer after `swapgs`.
#[inline(always)]
pub fn guard<R>(work: impl FnOnce() -> R) -> R {
    // SAFETY: it calls the function once, with the argument.
    unsafe {
        call_back(
            |(), (), ()| work(),
            |data, function| asm::stacklet_guard(data, function),
        )
    }
}

/// A guard that has been entered. It lies above the first segment of its stack.
#[repr(align(16))]
pub(crate) struct Nest {
    interrupted: Context,
    outer: Option<NonNull<Nest>>,
    memory: NonNull<[u8]>,
    /// The CPU whose loan `memory` is. The thread may have moved to another by the end.
    lender: Option<&'static Cpu>,
}

impl Nest {
    /// Frees the guard's stack, which is `context`, and puts the interrupted one there. Returns the
    /// next guard out.
    ///
    /// # Safety
    ///
    /// It runs on a fixed stack, and the frames on the guard's are dead.
    pub unsafe fn close(nest: NonNull<Self>, context: &mut Context) -> Option<NonNull<Self>> {
        // SAFETY: the caller's promise. The nest is copied out before its memory goes.
        unsafe {
            context.empty();
            let nest = nest.read();
            *context = nest.interrupted;
            match nest.lender {
                Some(cpu) => cpu.is_lent.store(false, Release),
                None => Kernel::release(nest.memory.cast(), nest.memory.len()),
            }
            nest.outer
        }
    }
}

/// Replaces the interrupted `context` with that of a new stack, and returns its stack pointer.
/// Returns 0 if the handler is to stay on the fixed stack that this runs on.
///
/// # Safety
///
/// Only `guard.s` calls it.
pub(crate) unsafe extern "C" fn enter(context: *mut Context) -> usize {
    // SAFETY: this runs for the thread on a fixed stack, and the new memory has room for a nest
    // above a first segment.
    unsafe {
        if !Fixed::current().is_first {
            // What was interrupted may be the allocator itself.
            return 0;
        }
        let (cpu, mut settings) = (&*asm::cpu(), (*asm::thread()).state().settings());
        (settings.first_segment, settings.check_only) = (0, false);
        let bytes = FIRST_SEGMENT_BYTES.max(settings.first_segment_bytes() + size_of::<Nest>());
        let can_borrow = bytes == FIRST_SEGMENT_BYTES && !cpu.is_lent.swap(true, Acquire);
        let lender = can_borrow.then_some(cpu);
        let loan = lender.map(|cpu| cpu.loan.get().cast());
        let Some(base) = loan.or_else(|| Kernel::allocate(bytes)) else {
            overflow::raise(Overflow::at_guard(Cause::NoMemory, bytes));
        };

        let state = (*asm::thread()).state();
        let segment = NonNull::slice_from_raw_parts(base, bytes - size_of::<Nest>());
        let nest = base.add(segment.len()).cast();
        nest.write(Nest {
            interrupted: context.replace(Context::new()),
            outer: state.nest.replace(nest),
            memory: NonNull::slice_from_raw_parts(base, bytes),
            lender,
        });
        (*context).start(segment, &settings)
    }
}

/// Undoes [`enter`].
///
/// # Safety
///
/// Only `guard.s` calls it.
pub(crate) unsafe extern "C" fn leave(context: &mut Context) {
    // SAFETY: this runs for the thread on a fixed stack, and the handler has returned.
    unsafe {
        let state = (*asm::thread()).state();
        // There is none if the kernel has changed stacks without `switch_to`.
        let nest = state.nest.unwrap_or_else(|| asm::trap());
        state.nest = Nest::close(nest, context);
    }
}
