//! Turns what QEMU hands a directly booted kernel into a `BootInfo`.

use core::arch::x86_64::__cpuid;
use core::ffi::{CStr, c_char};
use core::mem::MaybeUninit;

use bootloader_api::BootInfo;
use bootloader_api::info::{MemoryRegion, MemoryRegionKind, Optional};

use crate::{PHYSICAL_MEMORY, VIRTUAL_BASE};

/// Xen's `hvm_start_info`, version 1.
#[repr(C)]
pub(crate) struct StartInfo {
    magic: u32,
    version: u32,
    _unused: [u64; 3],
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

const MAGIC: u32 = 0x336e_c578;
const RAM: u32 = 1;
const MAX_REGIONS: usize = 32;

const ENTRIES: usize = 512;
type PageTable = [u64; ENTRIES];
const TABLE_BYTES: u64 = size_of::<PageTable>() as u64;
pub(crate) const PRESENT_WRITABLE: u64 = 0x3;
pub(crate) const HUGE_PAGE: u64 = 0x80;
const GIB: u64 = 1 << 30;
/// How much `entry.s` maps in 2 MiB pages.
pub(crate) const LOW_GIBIBYTES: usize = 4;
/// RAM above this is not mapped, so it must not be offered as usable.
const MAPPED: u64 = ENTRIES as u64 * GIB;

static mut REGIONS: [MemoryRegion; MAX_REGIONS] = [MemoryRegion::empty(); MAX_REGIONS];
static mut BOOT_INFO: MaybeUninit<BootInfo> = MaybeUninit::uninit();

unsafe extern "C" {
    safe static __stacklet_image_start: u8;
    safe static __stacklet_image_end: u8;
    /// The table in `entry.s` that has an entry for each GiB of physical memory.
    static mut __stacklet_boot_gibibytes: PageTable;
    fn __stacklet_boot_refuse(line: *const c_char) -> !;
}

fn refuse(line: &CStr) -> ! {
    // SAFETY: it only reads the string.
    unsafe { __stacklet_boot_refuse(line.as_ptr()) }
}

/// # Safety
///
/// It is called once, while low memory is mapped at its own addresses.
pub(crate) unsafe extern "C" fn boot_info(start: &StartInfo) -> &'static mut BootInfo {
    if start.magic != MAGIC {
        refuse(c"stacklet: the loader passed no PVH start info; boot with QEMU's -kernel\n");
    }
    // Version 0 ends before the map's fields, and whatever follows it would be taken for RAM.
    if start.version == 0 || start.memory_map_entries == 0 {
        refuse(c"stacklet: the loader's PVH start info has no memory map; use a newer loader\n");
    }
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
        let (low, high) = (entry.start, (entry.start + entry.bytes).min(MAPPED));
        for (start, end) in [(low, high.min(image_start)), (low.max(image_end), high)] {
            if start < end && count < MAX_REGIONS {
                let kind = MemoryRegionKind::Usable;
                regions[count] = MemoryRegion { start, end, kind };
                count += 1;
            }
        }
    }

    let has_gibibyte_pages = __cpuid(0x8000_0001).edx & 1 << 26 != 0;
    if !has_gibibyte_pages {
        // SAFETY: the caller's promise, and nothing has used the regions.
        unsafe { map_in_smaller_pages(&mut regions[..count]) };
    }

    let info = boot_info.write(BootInfo::new((&mut regions[..count]).into()));
    info.physical_memory_offset = Optional::Some(PHYSICAL_MEMORY);
    info.rsdp_addr = (start.rsdp != 0).then_some(start.rsdp).into();
    info
}

/// Maps high RAM in 2 MiB pages, since a CPU without 1 GiB pages faults on them. That takes a table
/// for each GiB. They come off the end of a region, so that no image carries 2 MiB of tables.
///
/// # Safety
///
/// The regions are unused RAM, and the tables of `entry.s` are in force.
unsafe fn map_in_smaller_pages(regions: &mut [MemoryRegion]) {
    let top = regions.iter().map(|it| it.end).max().unwrap_or(0);
    let gibibytes = (&raw mut __stacklet_boot_gibibytes).cast::<u64>();
    for gibibyte in LOW_GIBIBYTES..top.div_ceil(GIB) as usize {
        let has_room = |it: &&mut MemoryRegion| {
            it.end <= LOW_GIBIBYTES as u64 * GIB && it.end - it.start > 2 * TABLE_BYTES
        };
        // The search is from the top, as the first MiB has what the firmware and the loader left.
        let Some(region) = regions.iter_mut().rfind(has_room) else {
            refuse(c"stacklet: no room for page tables under 4 GiB; give QEMU -cpu max\n");
        };
        region.end = (region.end / TABLE_BYTES - 1) * TABLE_BYTES;
        // SAFETY: the page is mapped, and is no longer part of a region.
        let table = unsafe { &mut *(region.end as *mut PageTable) };
        for (entry, page) in table.iter_mut().zip((gibibyte * ENTRIES) as u64..) {
            *entry = page << 21 | HUGE_PAGE | PRESENT_WRITABLE;
        }
        // SAFETY: there is one CPU, and it cannot have cached an entry that it takes for invalid.
        unsafe { gibibytes.add(gibibyte).write(region.end | PRESENT_WRITABLE) };
    }
}
