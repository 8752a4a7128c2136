//! C's `__thread` variables, which end at the TCB.

use core::ptr::NonNull;

/// The image's template, as the linker script describes it.
#[repr(C)]
struct Template {
    initial: usize,
    initial_bytes: usize,
    bytes: usize,
    align: usize,
}

unsafe extern "C" {
    safe static __stacklet_tls: Template;
}

/// The alignment that the variables need of the TCB.
pub(super) fn align() -> usize {
    __stacklet_tls.align
}

/// The bytes to leave below a TCB that is to be aligned to `align`, a power of two.
pub(super) fn bytes_below(align: usize) -> usize {
    (__stacklet_tls.bytes + align - 1) & !(align - 1)
}

/// # Safety
///
/// `tcb` is aligned, and the memory below it is unused.
pub(super) unsafe fn initialize(tcb: NonNull<u8>) {
    let template = &__stacklet_tls;
    if template.bytes == 0 {
        return;
    }
    // SAFETY: the linker has put the variables at just this distance below the TCB.
    unsafe {
        let start = tcb.as_ptr().sub(bytes_below(template.align));
        start.write_bytes(0, template.bytes);
        start.copy_from_nonoverlapping(template.initial as *const u8, template.initial_bytes);
    }
}
