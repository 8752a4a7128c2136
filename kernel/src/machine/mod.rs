//! Layer 1: the PC. Nothing here knows of threads or of the heap.
//!
//! Drivers guard their state with spin locks. A thread that was preempted or abandoned while it held
//! one would hang the kernel, so callers must be on the system stack: see `records/system.rs`.

pub(crate) mod apic;
pub(crate) mod clock;
pub(crate) mod console;
pub(crate) mod doze;
pub(crate) mod firmware;
pub(crate) mod fw_cfg;
pub(crate) mod host;
mod hpet;
pub(crate) mod options;
pub(crate) mod paging;
mod rates;
pub(crate) mod registers;
pub(crate) mod smp;
pub(crate) mod tables;

pub(crate) const MAX_CPUS: usize = 8;

/// Refuses a CPU that lacks what this kernel needs, beyond what `boot/` has checked. Using such a
/// feature before there is an IDT would reset the machine without a word.
pub(crate) fn check_cpu() {
    for (feature, leaf, bit) in [("NX", 0x8000_0001, 20), ("a local APIC", 1, 9)] {
        if core::arch::x86_64::__cpuid(leaf).edx & 1 << bit == 0 {
            host::refuse(format_args!("this CPU lacks {feature}; give QEMU -cpu max"));
        }
    }
}

core::arch::global_asm!(stacklet::asm_macros!(), include_str!("string.s"));
