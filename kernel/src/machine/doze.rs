//! Halting a CPU in the middle of the kernel's work, until another wakes it.
//!
//! A CPU that spins takes a whole core of the host. With more CPUs than cores, the one that all are
//! waiting for then hardly runs. But an ordinary interrupt cannot end a halt here: it would overwrite
//! the saved registers of the CPU's thread, and start the scheduler afresh. So the CPU halts under a
//! second table, whose interrupts stay on the stack that they find, and do nothing.

use core::arch::asm;
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use x86_64::instructions::tables::{lidt, sidt};

use super::apic;
use super::tables::Idt;

static TABLE: AtomicPtr<Idt> = AtomicPtr::new(core::ptr::null_mut());

/// Names that table. It is called before a second CPU starts.
pub(crate) fn init(table: &'static mut Idt) {
    TABLE.store(table, Relaxed);
}

/// Waits for one interrupt, and swallows it. The caller is on the system stack.
pub(crate) fn until_interrupt() {
    let usual = sidt();
    // SAFETY: both tables live for ever. Without `nostack` the compiler keeps nothing under the stack
    // pointer, where the interrupt pushes its five words.
    unsafe {
        (*TABLE.load(Relaxed)).load();
        asm!("sti", "hlt", "cli");
        lidt(&usual);
    }
    apic::end_of_interrupt();
}
