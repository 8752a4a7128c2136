//! All that a kernel needs around the split-stack runtime, but memory and a policy for overflows.
//! `docs/porting.md` is the manual, and `include/stacklet_port.h` has the same for C.
//!
//! Each CPU has one TCB, at the `%fs` base or at an offset from `%gs`. The 72 bytes of it that say
//! which stack is running are a *context*, and all that this crate does is exchange contexts:
//!
//! | When | The context becomes | File |
//! |---|---|---|
//! | the kernel switches threads | the next [`Thread`]'s | `thread.rs` |
//! | a thread needs a segment | that of the [`Cpu`]'s system stack | `cpu.rs` |
//! | an interrupt or a system call arrives | that of a new stack, for as long as it is served | `guard.rs` |
//! | a stack cannot grow | the same, emptied | `overflow.rs` |
//!
//! A kernel implements [`Port`] and names it in [`install!`]. It needs no CPU feature.

#![no_std]

mod asm;
#[cfg(feature = "c-library")]
mod c;
mod cpu;
mod guard;
mod overflow;
mod thread;

use core::ptr::NonNull;

pub use asm::{boot, switch_to};
pub use cpu::{Cpu, Tcb, on_system_stack};
pub use guard::guard;
pub use overflow::Overflow;
pub use stacklet::{Cause, Settings, statistics, tcb_at_gs, usage};
pub use thread::Thread;

/// What only the kernel knows.
///
/// # Safety
///
/// Threads run on the memory that [`allocate`](Self::allocate) returns. An overflow abandons
/// frames without dropping them, so nothing else may still borrow from a stack that can overflow.
pub unsafe trait Port {
    /// Returns `bytes` of memory aligned to 16, or `None`. After `None` a smaller size may be asked
    /// for, so an allocator of single pages will do.
    ///
    /// It runs on the system stack with interrupts off, in the midst of any call. So it must take no
    /// lock that is ever held on another stack: see [`on_system_stack`].
    fn allocate(bytes: usize) -> Option<NonNull<u8>>;

    /// Takes memory back. It runs as `allocate` does.
    ///
    /// # Safety
    ///
    /// `memory` came from `allocate(bytes)` and is no longer used.
    unsafe fn release(memory: NonNull<u8>, bytes: usize);

    /// A stack could not grow. Unless [`Overflow::is_fatal`], this runs as the thread itself, on the
    /// emptied stack and with interrupts off, and can end it as any thread ends itself.
    fn overflow(overflow: &Overflow) -> !;
}

/// Makes a [`Port`] the one that this kernel uses.
#[macro_export]
macro_rules! install {
    ($port:ty) => {
        const _: () = {
            use ::core::ptr::NonNull;

            #[unsafe(no_mangle)]
            fn __stacklet_port_allocate(bytes: usize) -> Option<NonNull<u8>> {
                <$port as $crate::Port>::allocate(bytes)
            }

            #[unsafe(no_mangle)]
            unsafe fn __stacklet_port_release(memory: NonNull<u8>, bytes: usize) {
                // SAFETY: the caller's promise is the same.
                unsafe { <$port as $crate::Port>::release(memory, bytes) }
            }

            #[unsafe(no_mangle)]
            fn __stacklet_port_overflow(overflow: &$crate::Overflow) -> ! {
                <$port as $crate::Port>::overflow(overflow)
            }
        };
    };
}

// What `install!` defines.
unsafe extern "Rust" {
    safe fn __stacklet_port_allocate(bytes: usize) -> Option<NonNull<u8>>;
    fn __stacklet_port_release(memory: NonNull<u8>, bytes: usize);
    safe fn __stacklet_port_overflow(overflow: &Overflow) -> !;
}

/// The kernel, as the runtime sees it.
struct Kernel;
stacklet::install!(Kernel);

// SAFETY: `Port` makes the same promises about memory, and `fixed.s` keeps every register.
unsafe impl stacklet::Platform for Kernel {
    fn allocate(bytes: usize) -> Option<NonNull<u8>> {
        __stacklet_port_allocate(bytes)
    }

    unsafe fn release(memory: NonNull<u8>, bytes: usize) {
        // SAFETY: the caller's promise is the same.
        unsafe { __stacklet_port_release(memory, bytes) }
    }

    #[unsafe(naked)]
    #[unsafe(link_section = ".text.stacklet.platform")]
    unsafe extern "C" fn on_system_stack() {
        core::arch::naked_asm!("jmp __stacklet_port_service")
    }

    fn overflow(_: &stacklet::Stack, overflow: stacklet::Overflow) -> ! {
        overflow::raise(Overflow::of(overflow))
    }
}
