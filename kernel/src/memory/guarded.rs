//! Memory for guarded segments: addresses now, and pages when they are touched.
//!
//! Each segment lies at the top of a *plot* of nearly 2 GiB of addresses. The rest of the plot is its
//! guard, which no frame is large enough to step over:
//!
//! ```text
//!   | guard ...                       | segment | Plot | one page to read |   the next plot ...
//!                                                      ^ top
//! ```

use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU64, AtomicUsize};

use spin::mutex::SpinMutex;
use stacklet_boot::PHYSICAL_MEMORY;
use x86_64::PhysAddr;
use x86_64::instructions::tlb;
use x86_64::structures::paging::{FrameAllocator, FrameDeallocator, PhysFrame, Size4KiB};

use super::PAGE;
use crate::machine::paging;
use crate::records::free_list::FreeList;
use crate::upcalls;

const START: usize = 0xffff_9000_0000_0000;
/// It is no power of two, or an unchecked `alloca(1 << 32)` would land just on another segment.
const PLOT_BYTES: usize = 2010 << 20;
const PLOTS: usize = 56 << 10;
const LEAST_GUARD: usize = 512 << 20;

/// Another CPU may still have a freed plot's pages in its TLB, and would use them in place of the
/// next owner's. So freed plots wait until there are this many, and then all CPUs flush at once.
const FLUSH_AFTER: usize = 64;

/// The bytes of page tables. They stay for the plot's next owner, so they are a cache, not in use.
pub(crate) static TABLE_BYTES: AtomicUsize = AtomicUsize::new(0);

/// A bit for each plot that has an owner. Threads read it, so it can have no lock.
static LIVE: [AtomicU64; PLOTS / 64] = [const { AtomicU64::new(0) }; _];
/// This lock also guards changes to `LIVE`, and the plots' page tables.
static MAP: SpinMutex<Map> = SpinMutex::new(Map {
    taken: [0; _],
    waiting: 0,
});

struct Map {
    /// A bit for each plot that is live, or waits for a flush.
    taken: [u64; PLOTS / 64],
    waiting: usize,
}

/// What a live plot has just under its top.
#[repr(align(16))]
struct Plot {
    base: usize,
    lowest_touched: usize,
}

/// A split that does not know the size of the arguments may read up to a page past the top.
fn top(index: usize) -> usize {
    START + (index + 1) * PLOT_BYTES - PAGE.size()
}

fn header(index: usize) -> *mut Plot {
    (top(index) as *mut Plot).wrapping_sub(1)
}

/// The plot whose segment holds `address`.
fn find(address: usize) -> Option<usize> {
    let index = address.checked_sub(START)? / PLOT_BYTES;
    let is_live = LIVE.get(index / 64)?.load(Acquire) >> (index % 64) & 1 != 0;
    // SAFETY: a live plot's header is mapped.
    (is_live && address >= unsafe { (*header(index)).base }).then_some(index)
}

impl Map {
    fn forget_flushed(&mut self) {
        for (taken, live) in self.taken.iter_mut().zip(&LIVE) {
            *taken = live.load(Relaxed);
        }
        self.waiting = 0;
    }
}

/// Enough to map one page: itself, and three levels of tables. They are allocated before the lock is
/// taken, since allocating may stop the world. What is left over goes back.
struct Pages(FreeList);

impl Pages {
    fn allocate(allocate: impl Fn() -> Option<NonNull<u8>>) -> Option<Self> {
        let pages = Self(FreeList::new());
        for _ in 0..4 {
            // SAFETY: the page is new.
            unsafe { pages.0.push(allocate()?) };
        }
        Some(pages)
    }

    /// The caller has the lock, and `address` is in a plot that is taken.
    fn map(&mut self, _: &mut Map, address: usize) {
        let page = self.0.pop().expect("there were four");
        // SAFETY: as above. If another CPU was first, our page is still unused.
        unsafe {
            if !paging::map_stack_page(address, page, self) {
                self.0.push(page);
            }
        }
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        while let Some(page) = self.0.pop() {
            // SAFETY: it was allocated so, and not used.
            unsafe { super::release(page, PAGE) };
        }
    }
}

// SAFETY: each page is handed out once.
unsafe impl FrameAllocator<Size4KiB> for Pages {
    fn allocate_frame(&mut self) -> Option<PhysFrame> {
        let physical = self.0.pop()?.as_ptr() as u64 - PHYSICAL_MEMORY;
        TABLE_BYTES.fetch_add(PAGE.size(), Relaxed);
        Some(PhysFrame::containing_address(PhysAddr::new(physical)))
    }
}

impl FrameDeallocator<Size4KiB> for Pages {
    unsafe fn deallocate_frame(&mut self, table: PhysFrame) {
        let page = (PHYSICAL_MEMORY + table.start_address().as_u64()) as *mut u8;
        TABLE_BYTES.fetch_sub(PAGE.size(), Relaxed);
        // SAFETY: the table is unused, and came from `allocate_frame`.
        unsafe { self.0.push(NonNull::new_unchecked(page)) };
    }
}

/// Returns at least `bytes` with a guard under them, for a stack that is `depth` bytes deep.
pub(crate) fn allocate(bytes: usize, depth: usize) -> Option<NonNull<[u8]>> {
    if bytes > PLOT_BYTES - LEAST_GUARD {
        return None;
    }
    if MAP.lock().waiting >= FLUSH_AFTER {
        upcalls::stop_world(|| {
            tlb::flush_all();
            MAP.lock().forget_flushed();
        });
    }
    let mut pages = Pages::allocate(|| super::allocate_for_stack(PAGE, || depth))?;
    let mut map = MAP.lock();
    let word = map.taken.iter().position(|&word| word != u64::MAX)?;
    let bit = map.taken[word].trailing_ones() as usize;
    map.taken[word] |= 1 << bit;

    let header = header(64 * word + bit);
    let lowest_touched = header as usize;
    let base = (lowest_touched - bytes) & !(PAGE.size() - 1);
    pages.map(&mut map, header as usize);
    // SAFETY: its page has just been mapped.
    unsafe {
        header.write(Plot {
            base,
            lowest_touched,
        })
    };
    LIVE[word].fetch_or(1 << bit, Release);
    let memory = core::ptr::slice_from_raw_parts_mut(base as *mut u8, header as usize - base);
    NonNull::new(memory)
}

/// Whether all of `bytes` is in one guarded segment, and so is mapped or may be. Any task may ask.
#[inline]
pub(crate) fn holds(bytes: Range<usize>) -> bool {
    find(bytes.start).is_some_and(|index| bytes.end <= top(index) + PAGE.size())
}

/// Maps the page at `address` in a guarded segment. Returns `None` if `allocate` finds no memory.
pub(crate) fn touch(address: usize, allocate: impl Fn() -> Option<NonNull<u8>>) -> Option<()> {
    let mut pages = Pages::allocate(allocate)?;
    let mut map = MAP.lock();
    // If the segment has gone meanwhile, the access will fault again, as the wild one that it is.
    if let Some(index) = find(address) {
        pages.map(&mut map, address);
        // SAFETY: a live plot's header is mapped, and we have the lock.
        let plot = unsafe { &mut *header(index) };
        plot.lowest_touched = plot.lowest_touched.min(address);
    }
    Some(())
}

/// # Safety
///
/// `base` came from [`allocate`], and its memory is no longer used.
pub(crate) unsafe fn release(base: NonNull<u8>) {
    let mut map = MAP.lock();
    let index = find(base.addr().get()).expect("the plot is live");
    LIVE[index / 64].fetch_and(!(1 << (index % 64)), Relaxed);
    map.waiting += 1;
    // SAFETY: we have the lock, and the plot stays taken until the next flush.
    unsafe {
        let lowest = (*header(index)).lowest_touched & !(PAGE.size() - 1);
        for address in (lowest..=top(index)).step_by(PAGE.size()) {
            if let Some(page) = paging::unmap_stack_page(address) {
                super::release(page, PAGE);
            }
        }
    }
}

/// Gives back the tables of plots that are not live. The world is stopped.
pub(super) fn free_tables() {
    if TABLE_BYTES.load(Relaxed) != 0 {
        // SAFETY: a stopped CPU flushes its TLB before it goes on.
        unsafe {
            paging::free_empty_tables(
                START..START + PLOTS * PLOT_BYTES,
                &mut Pages(FreeList::new()),
            )
        };
        MAP.lock().forget_flushed();
    }
}
