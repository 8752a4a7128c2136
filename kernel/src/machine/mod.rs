//! Layer 1: the PC. Nothing here knows of threads or of the heap.
//!
//! Drivers guard their state with spin locks. A thread that was preempted or abandoned while it held
//! one would hang the kernel, so callers must be on the system stack: see `records/system.rs`.

pub(crate) mod apic;
pub(crate) mod clock;
pub(crate) mod console;
pub(crate) mod fw_cfg;
pub(crate) mod host;
pub(crate) mod options;
pub(crate) mod paging;
pub(crate) mod registers;
pub(crate) mod smp;
pub(crate) mod tables;

pub(crate) const MAX_CPUS: usize = 8;

core::arch::global_asm!(stacklet::asm_macros!(), include_str!("string.s"));
