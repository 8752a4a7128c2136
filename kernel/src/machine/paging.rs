//! The one address space.
//!
//! It replaces the loader's, so that rights are the same however the kernel was booted: the image
//! with read-only text, usable RAM at [`PHYSICAL_MEMORY`], a few single pages, and nothing else.

use core::fmt::Debug;
use core::ops::Range;
use core::ptr::NonNull;

use bootloader_api::info::{MemoryRegion, MemoryRegionKind};
use stacklet_boot::PHYSICAL_MEMORY;
use x86_64::registers::control::{Cr3, Cr3Flags, Efer, EferFlags};
use x86_64::structures::paging::mapper::CleanUp;
use x86_64::structures::paging::{
    FrameAllocator, FrameDeallocator, Mapper, OffsetPageTable, Page, PageSize, PageTable,
    PageTableFlags as Flags, PhysFrame, Size2MiB, Size4KiB, Translate,
};
use x86_64::{PhysAddr, VirtAddr};

use super::host;

const PAGE: u64 = Size4KiB::SIZE;
const HUGE_PAGE: u64 = Size2MiB::SIZE;
/// The first MiB is left to the firmware, and to CPUs that start in real mode.
const LOWEST: u64 = 1 << 20;
const DATA: Flags = Flags::WRITABLE.union(Flags::NO_EXECUTE);

// From the linker script.
unsafe extern "C" {
    safe static __stacklet_image_start: u8;
    safe static __stacklet_read_only_start: u8;
    safe static __stacklet_writable_start: u8;
    safe static __stacklet_image_end: u8;
    safe static __stacklet_executable_stacks: u64;
}

/// The physical ranges of whole usable pages, lowest first, with neighbours joined.
pub(crate) fn usable(map: &[MemoryRegion]) -> impl Iterator<Item = Range<u64>> {
    let usable = || {
        map.iter()
            .filter(|it| it.kind == MemoryRegionKind::Usable && it.start < it.end)
    };
    let mut floor = LOWEST;
    let joined = core::iter::from_fn(move || {
        let first = usable()
            .filter(|it| it.end > floor)
            .min_by_key(|it| it.start)?;
        let start = first.start.max(floor);
        floor = first.end;
        while let Some(next) = usable().find(|it| it.start == floor) {
            floor = next.end;
        }
        Some(start.next_multiple_of(PAGE)..floor / PAGE * PAGE)
    });
    joined.filter(|range| range.end > range.start + 2 * PAGE)
}

/// Where new page tables come from. Each is filled with zeros.
pub(crate) trait Tables: FrameAllocator<Size4KiB> {}

impl<T: FrameAllocator<Size4KiB>> Tables for T {}

/// # Safety
///
/// `root` is a top-level table that nothing else changes meanwhile.
unsafe fn address_space(root: PhysFrame) -> OffsetPageTable<'static> {
    let table = (PHYSICAL_MEMORY + root.start_address().as_u64()) as *mut PageTable;
    // SAFETY: the caller's promise. Page tables lie in memory that is mapped at the offset.
    unsafe { OffsetPageTable::new(&mut *table, VirtAddr::new(PHYSICAL_MEMORY)) }
}

fn map<S: PageSize + Debug>(
    space: &mut impl Mapper<S>,
    tables: &mut impl Tables,
    address: u64,
    physical: u64,
    flags: Flags,
) {
    let page = Page::containing_address(VirtAddr::new(address));
    let frame = PhysFrame::containing_address(PhysAddr::new(physical));
    let (flags, parents) = (flags | Flags::PRESENT, Flags::PRESENT | Flags::WRITABLE);
    // SAFETY: callers map each address once, to the memory that the kernel expects there.
    match unsafe { space.map_to_with_table_flags(page, frame, flags, parents, tables) } {
        Ok(flush) => flush.ignore(),
        Err(_) => host::out_of_memory(),
    }
}

/// gcc puts the trampolines of nested functions on the stack, and stacks are in the heap.
fn stack_rights() -> Flags {
    if __stacklet_executable_stacks != 0 {
        Flags::WRITABLE
    } else {
        DATA
    }
}

pub(crate) fn init(memory_map: &[MemoryRegion], tables: &mut impl Tables) {
    let root = tables
        .allocate_frame()
        .unwrap_or_else(|| host::out_of_memory());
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
                map::<Size4KiB>(&mut space, tables, address, physical.as_u64(), flags);
            }
        }
    }

    let heap = stack_rights();
    for range in usable(memory_map) {
        let mut physical = range.start;
        while physical < range.end {
            let address = PHYSICAL_MEMORY + physical;
            if physical.is_multiple_of(HUGE_PAGE) && physical + HUGE_PAGE <= range.end {
                map::<Size2MiB>(&mut space, tables, address, physical, heap);
                physical += HUGE_PAGE;
            } else {
                map::<Size4KiB>(&mut space, tables, address, physical, heap);
                physical += PAGE;
            }
        }
    }

    // SAFETY: the image, with the boot stack in it, and the heap stay where they are.
    unsafe {
        Efer::update(|flags| flags.insert(EferFlags::NO_EXECUTE_ENABLE));
        Cr3::write(root, Cr3Flags::empty());
    }
}

/// Maps a page that is not the heap's at [`PHYSICAL_MEMORY`]. For boot only.
pub(super) fn map_page(physical: u64, flags: Flags, tables: &mut impl Tables) -> *mut u8 {
    // SAFETY: only the boot CPU changes the tables.
    let mut space = unsafe { address_space(Cr3::read().0) };
    let address = PHYSICAL_MEMORY + physical;
    map::<Size4KiB>(&mut space, tables, address, physical, DATA | flags);
    address as *mut u8
}

/// The same for a device's registers.
pub(super) fn map_device(physical: u64, tables: &mut impl Tables) -> *mut u8 {
    map_page(physical, Flags::NO_CACHE, tables)
}

/// Makes the free page at `root` the top-level table of a second address space: the kernel's, and
/// the page at `code` under its own address. For boot only.
pub(super) fn copy_with_low_page(root: u64, code: u64, tables: &mut impl Tables) {
    map_page(root, Flags::empty(), tables);
    let root = PhysFrame::containing_address(PhysAddr::new(root));
    // SAFETY: the two roots differ, and this is the only CPU so far.
    let (kernel, mut copy) = unsafe { (address_space(Cr3::read().0), address_space(root)) };
    copy.level_4_table_mut().clone_from(kernel.level_4_table());
    map::<Size4KiB>(&mut copy, tables, code, code, Flags::WRITABLE);
}

fn page_at(address: usize) -> Page {
    Page::containing_address(VirtAddr::new(address as u64))
}

/// Maps the heap's page `memory` at `address` too, for a stack. Returns false if some page is there
/// already.
///
/// # Safety
///
/// Nothing else changes the tables meanwhile, and `address` is set aside for stacks.
pub(crate) unsafe fn map_stack_page(
    address: usize,
    memory: NonNull<u8>,
    tables: &mut impl Tables,
) -> bool {
    let physical = PhysAddr::new(memory.as_ptr() as u64 - PHYSICAL_MEMORY);
    let (page, frame) = (page_at(address), PhysFrame::containing_address(physical));
    let (flags, parents) = (
        stack_rights() | Flags::PRESENT,
        Flags::PRESENT | Flags::WRITABLE,
    );
    // SAFETY: the caller's promise. No CPU remembers that a page was absent, so none needs a flush.
    let mapped = unsafe {
        address_space(Cr3::read().0).map_to_with_table_flags(page, frame, flags, parents, tables)
    };
    mapped.map(|flush| flush.ignore()).is_ok()
}

/// Undoes that, and returns the page if there was one.
///
/// # Safety
///
/// As above. And `address` is not used again until every CPU has flushed its TLB.
pub(crate) unsafe fn unmap_stack_page(address: usize) -> Option<NonNull<u8>> {
    // SAFETY: the caller's promise.
    let (frame, flush) = unsafe { address_space(Cr3::read().0) }
        .unmap(page_at(address))
        .ok()?;
    flush.ignore();
    NonNull::new((PHYSICAL_MEMORY + frame.start_address().as_u64()) as *mut u8)
}

/// Gives back the tables for `addresses` that map nothing.
///
/// # Safety
///
/// The other CPUs are stopped, and will flush their TLBs, which may hold parts of these tables.
pub(crate) unsafe fn free_empty_tables(
    addresses: Range<usize>,
    tables: &mut impl FrameDeallocator<Size4KiB>,
) {
    let pages = Page::range_inclusive(page_at(addresses.start), page_at(addresses.end - 1));
    // SAFETY: the caller's promise, and each table has one entry that points to it.
    unsafe { address_space(Cr3::read().0).clean_up_addr_range(pages, tables) };
    x86_64::instructions::tlb::flush_all();
}
