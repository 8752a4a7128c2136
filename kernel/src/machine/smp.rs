//! Starts the other CPUs, by the steps and delays in Intel's manual (volume 3, "MP Initialization").
//!
//! A CPU that does not answer in time may still do so later, and would then run on the stack that
//! was meant for the next. So each must first take the *ticket*, a bit in the trampoline. The boot
//! CPU gives up on one by taking the ticket back, and a CPU that finds none halts.

use core::sync::atomic::{AtomicU16, AtomicU64, Ordering::SeqCst};

use stacklet_boot::PHYSICAL_MEMORY;
use x86_64::PhysAddr;
use x86_64::registers::control::{Cr3, Cr3Flags};
use x86_64::structures::paging::{PageTableFlags, PhysFrame};

use super::console::report;
use super::firmware::Firmware;
use super::paging::{self, Tables};
use super::{apic, clock};

/// A CPU starts in real mode, so its first code must be in the first MiB.
const TRAMPOLINE: u64 = 0x8000;
/// The top-level page table that a CPU starts with. The trampoline has to be mapped at its own
/// address, but not in the kernel's tables: unmapping it there would leave it in the other CPUs' TLBs,
/// and on them a null pointer with an offset would not fault.
const PAGE_TABLE: u64 = 0x9000;

// In nanoseconds.
const AFTER_INIT: u64 = 10_000_000;
const AFTER_STARTUP: u64 = 200_000;
/// Far more than hardware needs, since a busy host may be slow to run a virtual CPU.
const PATIENCE: u64 = 2_000_000_000;

static KERNEL_PAGE_TABLE: AtomicU64 = AtomicU64::new(0);

core::arch::global_asm!(
    include_str!("smp.s"),
    trampoline = const TRAMPOLINE,
    page_table = const PAGE_TABLE,
    cpu_entry = sym crate::upcalls::cpu_entry,
);

unsafe extern "C" {
    safe static __stacklet_trampoline: u8;
    safe static __stacklet_trampoline_ticket: u8;
    safe static __stacklet_trampoline_end: u8;
}

fn offset_in_trampoline(label: *const u8) -> usize {
    label as usize - &raw const __stacklet_trampoline as usize
}

/// Resets the other CPUs, and returns their APIC ids for [`start`].
pub(crate) fn prepare<'a, T: Tables>(
    firmware: &'a Firmware,
    tables: &mut T,
) -> impl Iterator<Item = u32> + use<'a, T> {
    let (own, count) = (apic::id(), firmware.cpus().len() - 1);
    let all = firmware.cpus().iter().copied();
    let others = all.filter(move |&id| id != own).take(count);
    if count > 0 {
        KERNEL_PAGE_TABLE.store(Cr3::read().0.start_address().as_u64(), SeqCst);
        let page = paging::map_page(TRAMPOLINE, PageTableFlags::empty(), tables);
        let bytes = offset_in_trampoline(&raw const __stacklet_trampoline_end);
        // SAFETY: the page is mapped, and the heap leaves the first MiB alone.
        unsafe { page.copy_from_nonoverlapping(&raw const __stacklet_trampoline, bytes) };
        paging::copy_with_low_page(PAGE_TABLE, TRAMPOLINE, tables);
        // One wait serves them all. A wait for each would add 70 ms to a run on eight CPUs.
        others.clone().for_each(apic::send_init);
        clock::spin(AFTER_INIT, || false);
    }
    others
}

/// Sends a CPU that [`prepare`] has named to `cpu_entry`, and returns whether it is on its way.
pub(crate) fn start(apic_id: u32) -> bool {
    let offset = offset_in_trampoline(&raw const __stacklet_trampoline_ticket);
    let ticket = (PHYSICAL_MEMORY + TRAMPOLINE) as usize + offset;
    // SAFETY: `prepare` has mapped it for good, it is aligned, and `smp.s` takes it atomically.
    let ticket = unsafe { AtomicU16::from_ptr(ticket as *mut u16) };
    ticket.store(1, SeqCst);
    // The first signal may be lost, and a CPU that is running ignores the second.
    for nanoseconds in [AFTER_STARTUP, PATIENCE] {
        apic::send_startup(apic_id, TRAMPOLINE);
        clock::spin(nanoseconds, || ticket.load(SeqCst) == 0);
    }
    let has_answered = ticket.swap(0, SeqCst) == 0;
    if !has_answered {
        report!("stacklet: the CPU with APIC id {apic_id} does not answer; going on without it");
    }
    has_answered
}

/// Moves a new CPU to the kernel's page tables. It must have left the trampoline's GDT.
pub(crate) fn leave_trampoline() {
    let root = PhysFrame::containing_address(PhysAddr::new(KERNEL_PAGE_TABLE.load(SeqCst)));
    // SAFETY: these tables map all that the present ones do, but for the trampoline.
    unsafe { Cr3::write(root, Cr3Flags::empty()) };
}
