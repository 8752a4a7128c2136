//! The ways into a kernel.
//!
//! QEMU's `-kernel` enters through a PVH note in 32-bit mode, and the `bootloader` crate enters in
//! long mode from a BIOS or UEFI disk. Both end at the kernel's `bootloader_api::entry_point!`, with
//! a `BootInfo`, with SSE, XSAVE and FSGSBASE on, and on a 64 KiB stack whose TCB lets checked code
//! run. That stack cannot grow.
//!
//! On a CPU that lacks one of those features, the entry names it on the serial port and halts.

#![no_std]

mod pvh;

use bootloader_api::config::{BootloaderConfig, Mapping};
use stacklet::Tcb;

/// Where all physical memory is mapped. It is in the higher half because LLVM's alloca check
/// compares with sign, which works only if every stack is in the same half.
pub const PHYSICAL_MEMORY: u64 = 0xffff_8000_0000_0000;

/// An address in the image, less this, is where a direct boot loads it. `link.ld` agrees.
const VIRTUAL_BASE: u64 = 0xffff_ffff_8000_0000;

/// The configuration to give `bootloader_api::entry_point!`.
pub static CONFIG: BootloaderConfig = {
    let mut config = BootloaderConfig::new_default();
    config.mappings.physical_memory = Some(Mapping::FixedAddress(PHYSICAL_MEMORY));
    config
};

core::arch::global_asm!(
    stacklet::asm_macros!(),
    include_str!("entry.s"),
    virtual_base = const VIRTUAL_BASE,
    tcb_bytes = const size_of::<Tcb>(),
    tcb_limit = const <Tcb>::LIMIT_OFFSET,
    low_gibibytes = const pvh::LOW_GIBIBYTES,
    present_writable = const pvh::PRESENT_WRITABLE,
    huge_page = const pvh::HUGE_PAGE,
    boot_info = sym pvh::boot_info,
);
