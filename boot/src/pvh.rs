//! Turns what QEMU hands a directly booted kernel into a `BootInfo`.

use core::mem::MaybeUninit;

use bootloader_api::BootInfo;
use bootloader_api::info::{MemoryRegion, MemoryRegionKind, Optional};

use crate::{PHYSICAL_MEMORY, VIRTUAL_BASE};

/// Xen's `hvm_start_info`, version 1.
#[repr(C)]
pub(crate) struct StartInfo {
    _unused: [u64; 4],
    rsdp: u64,
    memory_map: u64,
    memory_map_entries: u32,
}

#[repr(C)]
struct MapEntry {
    start: u64,
    bytes: u64,
    kind: u32,
}

const RAM: u32 = 1;
const MAX_REGIONS: usize = 32;

static mut REGIONS: [MemoryRegion; MAX_REGIONS] = [MemoryRegion::empty(); MAX_REGIONS];
static mut BOOT_INFO: MaybeUninit<BootInfo> = MaybeUninit::uninit();

unsafe extern "C" {
    safe static __stacklet_image_start: u8;
    safe static __stacklet_image_end: u8;
}

/// # Safety
///
/// It is called once, while low memory is mapped at its own addresses.
pub(crate) unsafe extern "C" fn boot_info(start: &StartInfo) -> &'static mut BootInfo {
    let (regions, boot_info) = (&raw mut REGIONS, &raw mut BOOT_INFO);
    // SAFETY: the map is where the loader says, and this only call has the statics to itself.
    let (map, regions, boot_info) = unsafe {
        let entries = start.memory_map_entries as usize;
        let map = core::slice::from_raw_parts(start.memory_map as *const MapEntry, entries);
        (map, &mut *regions, &mut *boot_info)
    };
    let image_start = &raw const __stacklet_image_start as u64 - VIRTUAL_BASE;
    let image_end = &raw const __stacklet_image_end as u64 - VIRTUAL_BASE;

    let mut count = 0;
    for entry in map.iter().filter(|entry| entry.kind == RAM) {
        let (low, high) = (entry.start, entry.start + entry.bytes);
        for (start, end) in [(low, high.min(image_start)), (low.max(image_end), high)] {
            if start < end && count < MAX_REGIONS {
                let kind = MemoryRegionKind::Usable;
                regions[count] = MemoryRegion { start, end, kind };
                count += 1;
            }
        }
    }

    let info = boot_info.write(BootInfo::new((&mut regions[..count]).into()));
    info.physical_memory_offset = Optional::Some(PHYSICAL_MEMORY);
    info.rsdp_addr = (start.rsdp != 0).then_some(start.rsdp).into();
    info
}
