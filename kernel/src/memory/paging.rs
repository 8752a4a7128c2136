//! The one address space.
//!
//! It replaces the loader's, so that rights are the same however the kernel was booted: the image
//! with read-only text, usable RAM at [`PHYSICAL_MEMORY`], two devices, and nothing else.

use core::alloc::Layout;
use core::fmt::Debug;

use bootloader_api::info::MemoryRegion;
use stacklet_boot::PHYSICAL_MEMORY;
use x86_64::registers::control::{Cr3, Cr3Flags, Efer, EferFlags};
use x86_64::structures::paging::{
    FrameAllocator, Mapper, OffsetPageTable, Page, PageSize, PageTable, PageTableFlags as Flags,
    PhysFrame, Size2MiB, Size4KiB, Translate,
};
use x86_64::{PhysAddr, VirtAddr};

use super::regions;
use crate::arch::apic;
use crate::{fatal, time};

const PAGE: u64 = Size4KiB::SIZE;
const HUGE_PAGE: u64 = Size2MiB::SIZE;
const DATA: Flags = Flags::WRITABLE.union(Flags::NO_EXECUTE);

// From the linker script.
unsafe extern "C" {
    safe static __stacklet_image_start: u8;
    safe static __stacklet_read_only_start: u8;
    safe static __stacklet_writable_start: u8;
    safe static __stacklet_image_end: u8;
    safe static __stacklet_executable_stacks: u64;
}

/// Takes page tables from the heap.
struct Tables;

// SAFETY: each frame is a new allocation that is never freed.
unsafe impl FrameAllocator<Size4KiB> for Tables {
    fn allocate_frame(&mut self) -> Option<PhysFrame> {
        let table = regions::allocate(Layout::new::<PageTable>())?;
        // SAFETY: the memory is new.
        unsafe { table.cast::<PageTable>().write_bytes(0, 1) };
        let physical = table.as_ptr() as u64 - PHYSICAL_MEMORY;
        Some(PhysFrame::containing_address(PhysAddr::new(physical)))
    }
}

/// # Safety
///
/// `root` is a top-level table that nothing else changes meanwhile.
unsafe fn address_space(root: PhysFrame) -> OffsetPageTable<'static> {
    let table = (PHYSICAL_MEMORY + root.start_address().as_u64()) as *mut PageTable;
    // SAFETY: the caller's promise. Page tables lie in memory that is mapped at the offset.
    unsafe { OffsetPageTable::new(&mut *table, VirtAddr::new(PHYSICAL_MEMORY)) }
}

fn map<S: PageSize + Debug>(space: &mut impl Mapper<S>, address: u64, physical: u64, flags: Flags) {
    let page = Page::containing_address(VirtAddr::new(address));
    let frame = PhysFrame::containing_address(PhysAddr::new(physical));
    let (flags, parents) = (flags | Flags::PRESENT, Flags::PRESENT | Flags::WRITABLE);
    // SAFETY: callers map each address once, to the memory that the kernel expects there.
    match unsafe { space.map_to_with_table_flags(page, frame, flags, parents, &mut Tables) } {
        Ok(flush) => flush.ignore(),
        Err(_) => fatal::out_of_memory(),
    }
}

pub(super) fn init(memory_map: &[MemoryRegion]) {
    let root = Tables
        .allocate_frame()
        .unwrap_or_else(|| fatal::out_of_memory());
    // SAFETY: the two roots differ, and this is the only CPU so far.
    let (loader, mut space) = unsafe { (address_space(Cr3::read().0), address_space(root)) };

    let text = &raw const __stacklet_image_start as u64;
    let read_only = &raw const __stacklet_read_only_start as u64;
    let writable = &raw const __stacklet_writable_start as u64;
    let end = &raw const __stacklet_image_end as u64;
    for (range, flags) in [
        (text..read_only, Flags::empty()),
        (read_only..writable, Flags::NO_EXECUTE),
        (writable..end, DATA),
    ] {
        for address in range.step_by(PAGE as usize) {
            if let Some(physical) = loader.translate_addr(VirtAddr::new(address)) {
                map::<Size4KiB>(&mut space, address, physical.as_u64(), flags);
            }
        }
    }

    // gcc puts the trampolines of nested functions on the stack, and stacks are in the heap.
    let heap = if __stacklet_executable_stacks != 0 {
        Flags::WRITABLE
    } else {
        DATA
    };
    for range in regions::usable(memory_map) {
        let mut physical = range.start;
        while physical < range.end {
            let address = PHYSICAL_MEMORY + physical;
            if physical.is_multiple_of(HUGE_PAGE) && physical + HUGE_PAGE <= range.end {
                map::<Size2MiB>(&mut space, address, physical, heap);
                physical += HUGE_PAGE;
            } else {
                map::<Size4KiB>(&mut space, address, physical, heap);
                physical += PAGE;
            }
        }
    }

    for device in [apic::ADDRESS, time::HPET_ADDRESS] {
        let flags = DATA | Flags::NO_CACHE;
        map::<Size4KiB>(&mut space, PHYSICAL_MEMORY + device, device, flags);
    }

    // SAFETY: the image, with the boot stack in it, and the heap stay where they are.
    unsafe {
        Efer::update(|flags| flags.insert(EferFlags::NO_EXECUTE_ENABLE));
        Cr3::write(root, Cr3Flags::empty());
    }
}

/// Maps one page of low memory at its own address while `f` runs. For boot only.
pub(crate) fn with_low_page(address: u64, f: impl FnOnce(*mut u8)) {
    // SAFETY: only the boot CPU changes the tables.
    let mut space = unsafe { address_space(Cr3::read().0) };
    map::<Size4KiB>(&mut space, address, address, Flags::WRITABLE);
    f(address as *mut u8);
    let page = Page::<Size4KiB>::containing_address(VirtAddr::new(address));
    if let Ok((_, flush)) = space.unmap(page) {
        flush.flush();
    }
}
