//! Whether memory can be read. It takes no lock, so a report of a fault may ask.

use core::ops::Range;

use stacklet_boot::PHYSICAL_MEMORY;
use x86_64::VirtAddr;
use x86_64::registers::control::Cr3;
use x86_64::structures::paging::page_table::PageTableLevel;
use x86_64::structures::paging::{PageTable, PageTableFlags as Flags};

use crate::memory::guarded;

/// Whether all of `bytes` is RAM that is mapped, or will be when it is touched.
pub(super) fn is_mapped(bytes: Range<usize>) -> bool {
    if guarded::holds(bytes.clone()) {
        return true;
    }
    let mut address = bytes.start as u64;
    while address < bytes.end as u64 {
        let Some(page_bytes) = page_size(address) else {
            return false;
        };
        address = (address | (page_bytes - 1)).saturating_add(1);
    }
    true
}

fn page_size(address: u64) -> Option<u64> {
    let address = VirtAddr::try_new(address).ok()?;
    let (mut table, mut level) = (Cr3::read().0.start_address(), PageTableLevel::Four);
    loop {
        // SAFETY: page tables are mapped at this offset, and go only while the world is stopped.
        let entries = unsafe { &*((PHYSICAL_MEMORY + table.as_u64()) as *const PageTable) };
        let entry = &entries[address.page_table_index(level)];
        if entry.flags() & (Flags::PRESENT | Flags::NO_CACHE) != Flags::PRESENT {
            return None;
        }
        match level.next_lower_level() {
            Some(lower) if !entry.flags().contains(Flags::HUGE_PAGE) => {
                (table, level) = (entry.addr(), lower);
            }
            _ => return Some(level.entry_address_space_alignment()),
        }
    }
}
