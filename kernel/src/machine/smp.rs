//! Starts the other CPUs.

use x86_64::registers::control::Cr3;

use super::paging::{self, Tables};

/// A CPU starts in real mode, so its first code must be in the first MiB.
pub(crate) const TRAMPOLINE: u64 = 0x8000;

core::arch::global_asm!(
    include_str!("smp.s"),
    trampoline = const TRAMPOLINE,
    cpu_entry = sym crate::upcalls::cpu_entry,
);

unsafe extern "C" {
    safe static __stacklet_trampoline: u8;
    safe static __stacklet_trampoline_page_table: u8;
    safe static __stacklet_trampoline_end: u8;
}

/// Runs `f` while the code of `smp.s` is at [`TRAMPOLINE`].
pub(crate) fn with_trampoline(tables: &mut impl Tables, f: impl FnOnce()) {
    let code = &raw const __stacklet_trampoline;
    let bytes = &raw const __stacklet_trampoline_end as usize - code as usize;
    let page_table = &raw const __stacklet_trampoline_page_table as usize - code as usize;
    // Real mode can load only 32 bits. They are enough: this table was the heap's first allocation.
    let root = Cr3::read().0.start_address().as_u64() as u32;

    paging::with_low_page(TRAMPOLINE, tables, |page| {
        // SAFETY: the page is mapped, and the heap leaves the first MiB alone.
        unsafe {
            page.copy_from_nonoverlapping(code, bytes);
            page.add(page_table).cast::<u32>().write_unaligned(root);
        }
        f();
    });
}
