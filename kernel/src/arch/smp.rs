//! Starts the other CPUs, one at a time.

use core::sync::atomic::{AtomicPtr, Ordering::SeqCst};

use x86_64::registers::control::Cr3;

use super::{apic, system};
use crate::cpu::{self, Cpu};
use crate::host::options;
use crate::memory::paging;
use crate::{sched, start};

/// A CPU starts in real mode, so its first code must be in the first MiB.
pub(crate) const TRAMPOLINE: u64 = 0x8000;

/// The CPU that is on its way up, or null.
pub(super) static STARTING: AtomicPtr<Cpu> = AtomicPtr::new(core::ptr::null_mut());

unsafe extern "C" {
    safe static __stacklet_trampoline: u8;
    safe static __stacklet_trampoline_page_table: u8;
    safe static __stacklet_trampoline_end: u8;
}

pub(crate) fn start_others() {
    let code = &raw const __stacklet_trampoline;
    let bytes = &raw const __stacklet_trampoline_end as usize - code as usize;
    let page_table = &raw const __stacklet_trampoline_page_table as usize - code as usize;
    // The page table is the heap's first allocation, so it lies below 4 GiB.
    let root = Cr3::read().0.start_address().as_u64() as u32;

    paging::with_low_page(TRAMPOLINE, |page| {
        // SAFETY: the page is mapped, and the heap leaves the first MiB alone.
        unsafe {
            page.copy_from_nonoverlapping(code, bytes);
            page.add(page_table).cast::<u32>().write_unaligned(root);
        }
        for index in 1..options::cpu_count() {
            STARTING.store(core::ptr::from_ref(cpu::get(index)).cast_mut(), SeqCst);
            apic::start_cpu(index, TRAMPOLINE);
            while !STARTING.load(SeqCst).is_null() {
                core::hint::spin_loop();
            }
        }
    });
}

pub(super) extern "C" fn cpu_main(cpu: &'static Cpu) -> ! {
    cpu.enter();
    start::join_in();
    cpu::count_in();
    STARTING.store(core::ptr::null_mut(), SeqCst);
    system::leave(sched::next)
}
