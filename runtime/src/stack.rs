//! One thread's stack: how it starts, what it holds, and how it gives memory back.

use core::cell::Cell;
use core::ptr::NonNull;

use crate::platform::observe;
use crate::segment::SegmentRef;
use crate::statistics::SEGMENTS_LIVE;
use crate::{Cause, Event, Overflow, Platform, Settings, Site};

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Mode {
    Grow,
    Stress,
    Fixed,
}

/// One thread's segments, and the settings that they grow by. All zero bytes is [`Stack::new`].
///
/// Only the thread itself changes its stack, unless it is stopped.
#[repr(C)]
pub struct Stack {
    pub(crate) current: Cell<Option<SegmentRef>>,
    pub(crate) splits: Cell<u64>,
    /// The thread's own chain. `current` is in another while a coroutine runs.
    first: Cell<Option<SegmentRef>>,
    pub(crate) block_bytes: Cell<usize>,
    peak: Cell<usize>,
    pub(crate) budget: Cell<usize>,
    pub(crate) min_segment: Cell<u32>,
    pub(crate) max_segment: Cell<u32>,
    pub(crate) extra_reserve: Cell<u32>,
    pub(crate) mode: Cell<Mode>,
    /// Cleared once a wish has been refused, so that a loop does not ask again on every turn.
    pub(crate) grants_wishes: Cell<bool>,
    /// A byte lent to `libgcc/`. The mechanism never reads it.
    pub(crate) signals_unblocked: Cell<bool>,
}

/// What one thread's stack has used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// Bytes of live frames and alloca blocks.
    pub depth: usize,
    /// Segments with live frames.
    pub segments: usize,
    /// Bytes of segments and alloca blocks that the thread holds, spares included.
    pub held: usize,
    /// The most bytes of segments and alloca blocks that were in use at once.
    pub peak: usize,
    /// Crossings to another segment.
    pub splits: u64,
}

impl Default for Stack {
    fn default() -> Self {
        Self::new()
    }
}

impl Stack {
    /// A stack with no segment.
    pub const fn new() -> Self {
        Self {
            current: Cell::new(None),
            splits: Cell::new(0),
            first: Cell::new(None),
            block_bytes: Cell::new(0),
            peak: Cell::new(0),
            budget: Cell::new(0),
            min_segment: Cell::new(0),
            max_segment: Cell::new(0),
            extra_reserve: Cell::new(0),
            mode: Cell::new(Mode::Grow),
            grants_wishes: Cell::new(false),
            signals_unblocked: Cell::new(false),
        }
    }

    /// Makes `memory` the first segment, and returns the thread's initial stack pointer. With
    /// `stress`, every checked call will split.
    ///
    /// # Safety
    ///
    /// `settings` are valid. `memory` ends at a multiple of 16, has at least
    /// [`Settings::first_segment_bytes`], and is this stack's alone for as long as the stack is used.
    /// That may be after [`Stack::release`]: [`Stack::usage`] and others still read the first segment.
    pub unsafe fn start(&self, memory: NonNull<[u8]>, settings: &Settings, stress: bool) -> usize {
        self.budget.set(settings.budget);
        self.min_segment.set(settings.min_segment as u32);
        self.max_segment.set(settings.max_segment as u32);
        self.extra_reserve.set(settings.extra_reserve as u32);
        self.mode.set(match (settings.check_only, stress) {
            (true, _) => Mode::Fixed,
            (false, true) => Mode::Stress,
            (false, false) => Mode::Grow,
        });
        self.grants_wishes.set(self.mode.get() == Mode::Grow);
        // SAFETY: the caller vouches for the memory.
        let first = unsafe { self.start_chain(memory.as_ptr().addr(), memory.len(), 0) };
        self.first.set(Some(first));
        self.current.set(Some(first));
        self.peak.set(first.total.get());
        first.top()
    }

    /// Makes a first segment, for this thread or for a coroutine.
    ///
    /// # Safety
    ///
    /// As for [`SegmentRef::create`].
    pub(crate) unsafe fn start_chain(
        &self,
        base: usize,
        bytes: usize,
        tripwire: usize,
    ) -> SegmentRef {
        // SAFETY: the caller's promise is the same.
        let first =
            unsafe { SegmentRef::create(base, bytes, tripwire, self.reserve(), None, false) };
        if self.mode.get() == Mode::Stress {
            // With the limit at the very top, the first checked call splits too.
            first.limit.set(first.top());
        }
        first
    }

    /// The current segment's limit, or 0 before [`Stack::start`].
    pub fn limit(&self) -> usize {
        self.current.get().map_or(0, |segment| segment.limit.get())
    }

    /// How many times the thread has split.
    pub fn splits(&self) -> u64 {
        self.splits.get()
    }

    /// The most bytes of segments and alloca blocks that were in use at once.
    pub fn peak(&self) -> usize {
        self.peak.get()
    }

    /// Measures the stack of a thread that stands at `sp`. It visits every segment.
    pub fn usage(&self, sp: usize) -> Usage {
        let mut usage = Usage {
            depth: self.block_bytes.get(),
            held: self.block_bytes.get(),
            segments: 0,
            peak: self.peak(),
            splits: self.splits(),
        };
        let Some(current) = self.current.get() else {
            return usage;
        };
        let mut sp = sp;
        for segment in current.and_older() {
            // Inside `__morestack`, the current segment may have no frame yet.
            if segment.contains(sp) {
                usage.depth += segment.top() - sp;
                usage.segments += 1;
                sp = segment.entered_from.get();
            }
        }
        usage.held += current.and_newer().last().unwrap_or(current).total.get();
        usage
    }

    /// The depth in bytes and the segments in use of a thread that stands at `sp`. Unlike
    /// [`usage`](Self::usage) it takes constant time, and counts older segments whole.
    pub fn extent(&self, sp: usize) -> (usize, usize) {
        let current = self.current();
        let older = current.prev.map_or(0, |prev| prev.total.get());
        let frames = if current.contains(sp) {
            current.top() - sp
        } else {
            0
        };
        (
            older + frames + self.block_bytes.get(),
            current.count as usize,
        )
    }

    /// The bytes in use down to `sp`, cheaply enough for every level of a recursion to ask. It counts
    /// one reserve more than [`extent`](Self::extent) does.
    ///
    /// # Safety
    ///
    /// The stack has been started.
    #[doc(hidden)]
    #[inline]
    pub unsafe fn depth(&self, sp: usize) -> usize {
        // SAFETY: the caller's promise.
        let current = unsafe { self.current.get().unwrap_unchecked() };
        let unused = sp.wrapping_sub(current.limit.get());
        (current.total.get() + self.block_bytes.get()).wrapping_sub(unused)
    }

    /// Whether [`drop_spares`](Self::drop_spares) would give anything back.
    #[inline]
    pub fn has_spare(&self) -> bool {
        self.current.get().is_some_and(|it| it.next.get().is_some())
    }

    /// Gives back every spare.
    ///
    /// # Safety
    ///
    /// The thread is not running, and was not stopped where [`is_switching`](crate::is_switching)
    /// holds. `P` is the installed platform.
    #[inline]
    pub unsafe fn drop_spares<P: Platform>(&self) {
        if let Some(current) = self.current.get() {
            self.free_after::<P>(current);
        }
    }

    /// Gives back all but the first segment, and every alloca block. Returns the initial stack
    /// pointer, from which the stack can be used anew.
    ///
    /// # Safety
    ///
    /// The stack has been started, and its frames will never run or be read again. `P` is the
    /// installed platform.
    #[inline]
    pub unsafe fn release<P: Platform>(&self) -> usize {
        let running = self.current().first;
        let own = self.first.get().unwrap_or(running);
        // A coroutine's first segment may be an array in one of the thread's frames. Its header would
        // be in freed memory if the thread's own chain went first.
        if running != own {
            self.empty_chain::<P>(running);
        }
        self.empty_chain::<P>(own);
        self.current.set(Some(own));
        own.top()
    }

    pub(crate) fn current(&self) -> SegmentRef {
        self.current.get().expect("the stack has been started")
    }

    pub(crate) fn reserve(&self) -> usize {
        crate::reserve() + self.extra_reserve.get() as usize
    }

    /// What counts against the budget. Spares do not, or whether a call overflows would depend on
    /// how deep the thread had been before.
    pub(crate) fn bytes_in_use(&self) -> usize {
        self.current().total.get() + self.block_bytes.get()
    }

    pub(crate) fn budget_left(&self) -> usize {
        self.budget.get().saturating_sub(self.bytes_in_use())
    }

    pub(crate) fn note_peak(&self) {
        self.peak.set(self.peak.get().max(self.bytes_in_use()));
    }

    /// Gives up on the thread, which stands at `site`, through [`Platform::overflow`].
    pub fn overflow<P: Platform>(&self, cause: Cause, requested: usize, site: Site) -> ! {
        // In a guard, the stack pointer is on no segment.
        let lowest = if cause == Cause::Unchecked {
            self.current().base
        } else {
            0
        };
        let overflow = Overflow {
            cause,
            requested,
            depth: self.usage(site.sp.max(lowest)).depth,
            site,
            piled_up: self.blocks_from(site),
        };
        P::overflow(self, overflow)
    }

    /// Frees all that a chain holds but its first segment.
    #[inline]
    pub(crate) fn empty_chain<P: Platform>(&self, first: SegmentRef) {
        self.free_after::<P>(first);
        self.free_blocks_below::<P>(first, usize::MAX);
    }

    /// Frees the segments after `last`.
    #[inline]
    pub(crate) fn free_after<P: Platform>(&self, last: SegmentRef) {
        last.spare_room.set(0);
        let mut doomed = last.next.take();
        while let Some(segment) = doomed {
            doomed = segment.next.get();
            self.free_segment::<P>(segment);
        }
    }

    /// Frees a heap segment that nothing points to any more.
    pub(crate) fn free_segment<P: Platform>(&self, segment: SegmentRef) {
        self.free_blocks_below::<P>(segment, usize::MAX);
        self.verify_tripwire::<P>(segment, Site::default());
        let (bytes, is_guarded) = (segment.bytes(), segment.is_guarded());
        // SAFETY: a heap segment is exactly one allocation, and the caller has unlinked it.
        unsafe {
            let base = NonNull::new_unchecked(segment.base as *mut u8);
            if is_guarded {
                P::release_guarded(NonNull::slice_from_raw_parts(base, bytes));
            } else {
                P::release(base, bytes);
            }
        }
        SEGMENTS_LIVE.decrement();
        let bytes = bytes - if is_guarded { P::GUARDED_RESERVE } else { 0 };
        observe::<P>(self, Event::Release { bytes });
    }

    pub(crate) fn verify_tripwire<P: Platform>(&self, segment: SegmentRef, site: Site) {
        if !segment.is_tripwire_intact() {
            self.overflow::<P>(Cause::Overrun, 0, site);
        }
    }
}
