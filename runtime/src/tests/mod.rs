//! The runtime's logic, on the host. A `Thread` here does by hand what the assembly does.

mod blocks;
mod growth;
mod guarded;
mod jumps;
mod overflow;
mod properties;

use std::alloc::{Layout, alloc, dealloc};
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr::NonNull;

use crate::grow::Split;
use crate::segment::SegmentRef;
use crate::{Cause, Overflow, Platform, Settings, Site, Stack, stress};

thread_local! {
    /// The size of each live allocation, by address.
    static LIVE: RefCell<BTreeMap<usize, usize>> = const { RefCell::new(BTreeMap::new()) };
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
    static LARGEST_ALLOWED: Cell<usize> = const { Cell::new(usize::MAX) };
}

pub(crate) fn guarded_reserve() -> usize {
    Host::GUARDED_RESERVE
}

pub(crate) fn guarded_slack() -> usize {
    0
}

struct Host;

// SAFETY: the memory is the global allocator's, and nothing here calls `on_system_stack`.
unsafe impl Platform for Host {
    const GUARDED_RESERVE: usize = 1 << 20;

    fn allocate_guarded(bytes: usize) -> Option<NonNull<[u8]>> {
        Some(NonNull::slice_from_raw_parts(Self::allocate(bytes)?, bytes))
    }

    unsafe fn release_guarded(memory: NonNull<[u8]>) {
        // SAFETY: the caller's promise.
        unsafe { Self::release(memory.cast(), memory.len()) }
    }

    fn allocate(bytes: usize) -> Option<NonNull<u8>> {
        let layout = Layout::from_size_align(bytes, 16).ok();
        let layout = layout.filter(|_| bytes <= LARGEST_ALLOWED.get())?;
        // SAFETY: the runtime never asks for 0 bytes.
        let memory = NonNull::new(unsafe { alloc(layout) })?;
        LIVE.with_borrow_mut(|live| live.insert(memory.as_ptr() as usize, bytes));
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        Some(memory)
    }

    unsafe fn release(memory: NonNull<u8>, bytes: usize) {
        let recorded = LIVE.with_borrow_mut(|live| live.remove(&(memory.as_ptr() as usize)));
        assert_eq!(recorded, Some(bytes));
        // SAFETY: it was allocated with this layout.
        unsafe { dealloc(memory.as_ptr(), Layout::from_size_align(bytes, 16).unwrap()) }
    }

    unsafe extern "C" fn on_system_stack() {
        unreachable!("only the assembly calls it");
    }

    fn overflow(_: &Stack, overflow: Overflow) -> ! {
        resume_unwind(Box::new(overflow))
    }
}

fn live_sizes() -> Vec<usize> {
    let mut sizes: Vec<_> = LIVE.with_borrow(|live| live.values().copied().collect());
    sizes.sort();
    sizes
}

const RELEASE: usize = 0x1111;
const CALLER: usize = 0x2222;

struct Thread {
    stack: Stack,
    _first_segment: Vec<u128>,
}

impl Thread {
    fn new(adjust: impl FnOnce(&mut Settings), stress: bool) -> Self {
        let mut settings = Settings::DEFAULT;
        adjust(&mut settings);
        settings.validate().unwrap();
        let bytes = settings.first_segment_bytes();
        let mut memory = vec![0u128; bytes / 16];
        let stack = Stack::new();
        let first = NonNull::new(memory.as_mut_ptr().cast()).unwrap();
        // SAFETY: the memory is large enough and aligned, and lives as long as the stack.
        unsafe {
            stack.start(
                NonNull::slice_from_raw_parts(first, bytes),
                &settings,
                stress,
            )
        };
        Self {
            stack,
            _first_segment: memory,
        }
    }

    fn plain() -> Self {
        Self::new(|_| {}, false)
    }

    fn current(&self) -> SegmentRef {
        self.stack.current()
    }

    /// `__morestack`'s way in. Returns the stack pointer at which the body starts.
    fn split(&self, frame: usize, arguments: usize) -> usize {
        let old = self.current();
        let site = Site {
            pc: 0,
            sp: old.top() - 8,
            fp: 0,
        };
        let split = Split {
            frame,
            arguments,
            site,
            wants_room: false,
            is_unchecked: false,
        };
        if split.needs() < old.spare_room.get() {
            self.stack.current.set(old.next.get());
        } else {
            self.stack.grow::<Host>(split);
        }
        self.current().entered_from.set(site.sp - 16);
        stress::entry_sp(self.current().top(), &split)
    }

    /// A request for `frame` bytes, as the slow paths get it.
    fn request(&self, frame: usize, is_unchecked: bool) -> Split {
        let site = Site {
            sp: self.current().top() - 8,
            ..Site::default()
        };
        Split {
            frame,
            arguments: 0,
            site,
            wants_room: false,
            is_unchecked,
        }
    }

    /// `__morestack`'s way back.
    fn leave(&self) {
        if self.current().way_back.get() == self.current().top() {
            self.stack.shrink::<Host>(Site::default());
        } else {
            self.stack.current.set(self.current().prev);
        }
    }

    fn spares(&self) -> usize {
        self.current().and_newer().count() - 1
    }

    /// A call that leaves its frame pointer `depth` bytes into the current segment.
    fn call(&self, depth: usize) -> Frame<'_> {
        let frame = Frame(self, self.current().top() - 16 - depth);
        // SAFETY: the slot is in the segment.
        unsafe { frame.slot().write(CALLER) };
        frame
    }

    fn overflow_in(&self, f: impl FnOnce()) -> Cause {
        let thrown = catch_unwind(AssertUnwindSafe(f)).expect_err("an overflow");
        thrown.downcast::<Overflow>().unwrap().cause
    }
}

/// Every test ends with nothing leaked.
impl Drop for Thread {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: no code ever ran on it.
            unsafe { self.stack.release::<Host>() };
            assert_eq!((live_sizes(), self.stack.block_bytes.get()), (vec![], 0));
        }
    }
}

/// A thread, and a frame pointer in it.
struct Frame<'a>(&'a Thread, usize);

impl Frame<'_> {
    fn slot(&self) -> *mut usize {
        (self.1 + 8) as *mut usize
    }

    fn returns_to(&self) -> usize {
        // SAFETY: `call` wrote it.
        unsafe { self.slot().read() }
    }

    fn alloca(&self, bytes: usize) -> usize {
        let site = Site {
            pc: 0,
            sp: self.1,
            fp: self.1,
        };
        // SAFETY: the frame is on the current segment.
        unsafe {
            self.0
                .stack
                .allocate_block::<Host>(bytes, site, RELEASE, false)
        }
    }

    fn rewind(&self, mark: usize) {
        // SAFETY: as above.
        unsafe { self.0.stack.rewind_blocks::<Host>(mark, self.1, RELEASE) }
    }
}
