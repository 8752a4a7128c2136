//! What the library keeps for each thread. Every parked thread pays for it, so it is 16 bytes.

use core::arch::{asm, global_asm};
use core::cell::Cell;
use core::ffi::c_int;

/// Starts as zero bytes.
#[repr(C)]
pub struct Local {
    /// What `pthread/extras.rs` keeps. Null until the thread first uses a key or a clean-up handler.
    pub extras: Cell<*mut ()>,
    pub errno: Cell<c_int>,
    /// Whether the thread's result is a C pointer, which `pthread_exit` can supply.
    pub is_pthread: Cell<bool>,
}

// Stable Rust has no `#[thread_local]`.
global_asm!(
    r#".pushsection .tbss.__stacklet_libc_local, "awT", @nobits"#,
    ".balign {align}",
    ".globl __stacklet_libc_local",
    ".type __stacklet_libc_local, @object",
    ".size __stacklet_libc_local, {size}",
    "__stacklet_libc_local: .zero {size}",
    ".popsection",
    align = const align_of::<Local>(),
    size = const size_of::<Local>(),
);

/// The running thread's data. `Local` is not `Sync`, so the reference stays on that thread.
#[inline]
pub fn local() -> &'static Local {
    let address: *const Local;
    // SAFETY: the TCB starts with its own address, and thread-local data lies at a fixed offset.
    unsafe {
        asm!(
            "mov {0}, qword ptr fs:[0]",
            "lea {0}, [{0} + __stacklet_libc_local@tpoff]",
            out(reg) address,
            options(nostack, preserves_flags, readonly),
        );
        &*address
    }
}
