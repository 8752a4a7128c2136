//! One segment: its header, and the links between segments.

use core::cell::Cell;
use core::ops::Deref;
use core::ptr::NonNull;

use crate::blocks::BlockRef;
use crate::guarded_reserve;

pub(crate) const HEADER: usize = size_of::<Segment>();

/// Unchecked code that needs more than it was given writes below its segment, into whatever the heap
/// has there. A pattern at the segment's base, the tripwire, shows that afterwards. This is its size
/// in an ordinary heap segment. Stress segments have longer ones.
pub(crate) const TRIPWIRE_BYTES: usize = 16;
const TRIPWIRE: u8 = 0xCA;

/// The header at the top of a segment. Frames start right below it, so its address is also the
/// segment's initial stack pointer, and code that overruns a segment does not hit its own header.
#[repr(C, align(16))]
pub(crate) struct Segment {
    pub prev: Option<SegmentRef>,
    /// The segment in use after this one, or the spare if this is the current one.
    pub next: Cell<Option<SegmentRef>>,
    /// The [`room`](SegmentRef::room) of `next`, or 0 to send the next split down the slow path.
    /// One comparison with it tells `__morestack` both that there is a spare and that the call fits.
    pub spare_room: Cell<usize>,
    pub limit: Cell<usize>,
    /// The `rbp` of the `__morestack` call that entered: the lowest live address in `prev`.
    pub entered_from: Cell<usize>,
    /// The alloca blocks of frames on this segment, newest first.
    pub blocks: Cell<Option<BlockRef>>,
    /// The first segment of the *chain*: the list that this segment is in. A thread has one chain,
    /// and each coroutine has its own.
    pub first: SegmentRef,
    pub base: usize,
    /// What this segment and all before it count against the budget.
    pub total: Cell<usize>,
    /// This header's address XOR that of `prev`. Or the address alone, if leaving needs Rust: there
    /// are alloca blocks to free, there would be too many spares, or the thread is being observed.
    /// So one `xor` both finds the segment to return to and tests for the slow path.
    pub way_back: Cell<usize>,
    /// How many segments `total` covers.
    pub count: u32,
    /// How many bytes from `base` up hold the tripwire.
    pub tripwire: u8,
    /// Whether unchecked code with no bound may run here: the segment is guarded, or the platform
    /// has no guards and any segment with room must do.
    pub takes_unchecked: bool,
}

/// A pointer to a live segment. Whoever frees a segment unlinks it first.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[repr(transparent)]
pub(crate) struct SegmentRef(NonNull<Segment>);

impl Deref for SegmentRef {
    type Target = Segment;

    fn deref(&self) -> &Segment {
        // SAFETY: the type's invariant. All fields that change are cells.
        unsafe { self.0.as_ref() }
    }
}

impl SegmentRef {
    /// Makes a segment of the `bytes` at `base`, with `reserve` bytes between tripwire and limit.
    /// It points back to `prev`, but `prev` does not yet point to it. If it `is_guarded`, the guarded
    /// reserve comes on top of `reserve`, and does not count.
    ///
    /// # Safety
    ///
    /// The memory is the caller's to give, ends at a multiple of 16, and holds at least the
    /// tripwire, the reserve and the header.
    #[inline]
    pub unsafe fn create(
        base: usize,
        bytes: usize,
        tripwire: usize,
        reserve: usize,
        prev: Option<SegmentRef>,
        is_guarded: bool,
    ) -> Self {
        let untouched = if is_guarded { guarded_reserve() } else { 0 };
        let header = (base + bytes - HEADER) as *mut Segment;
        // SAFETY: the header and the tripwire lie within the caller's memory.
        unsafe {
            let this = Self(NonNull::new_unchecked(header));
            (base as *mut u8).write_bytes(TRIPWIRE, tripwire);
            header.write(Segment {
                prev,
                next: Cell::new(None),
                spare_room: Cell::new(0),
                limit: Cell::new(base + tripwire + reserve + untouched),
                entered_from: Cell::new(0),
                blocks: Cell::new(None),
                first: prev.map_or(this, |prev| prev.first),
                base,
                total: Cell::new(bytes - untouched + prev.map_or(0, |prev| prev.total.get())),
                way_back: Cell::new(this.top() ^ prev.map_or(0, Self::top)),
                count: prev.map_or(0, |prev| prev.count) + 1,
                tripwire: tripwire as u8,
                takes_unchecked: untouched == guarded_reserve(),
            });
            this
        }
    }

    /// The segment whose header is at `top`, or `None` for 0.
    ///
    /// # Safety
    ///
    /// `top` is 0 or came from [`top`](Self::top) of a segment that is still live.
    pub unsafe fn from_top(top: usize) -> Option<Self> {
        NonNull::new(top as *mut Segment).map(Self)
    }

    /// The address just above the first frame.
    pub fn top(self) -> usize {
        self.0.as_ptr() as usize
    }

    pub fn bytes(self) -> usize {
        self.top() + HEADER - self.base
    }

    /// A call fits if it needs less than this. The return address takes the first 8 bytes.
    pub fn room(self) -> usize {
        (self.top() - self.limit.get()).saturating_sub(8)
    }

    /// What it counts against the budget.
    pub fn counted(self) -> usize {
        self.total.get() - self.prev.map_or(0, |prev| prev.total.get())
    }

    pub fn is_guarded(self) -> bool {
        self.takes_unchecked && guarded_reserve() != 0
    }

    pub fn set_slow_return(self, is_slow: bool) {
        let prev = self.prev.filter(|_| !is_slow);
        self.way_back.set(self.top() ^ prev.map_or(0, Self::top));
    }

    pub fn contains(self, sp: usize) -> bool {
        (self.base..=self.top()).contains(&sp)
    }

    pub fn is_tripwire_intact(self) -> bool {
        // SAFETY: `create` wrote these bytes, and the segment is live.
        let tripwire =
            unsafe { core::slice::from_raw_parts(self.base as *const u8, self.tripwire.into()) };
        tripwire == [TRIPWIRE; TRIPWIRE_BYTES] || tripwire.iter().all(|&byte| byte == TRIPWIRE)
    }

    /// This segment and those before it, back to the first.
    pub fn and_older(self) -> impl Iterator<Item = SegmentRef> {
        core::iter::successors(Some(self), |segment| segment.prev)
    }

    /// This segment and those after it.
    pub fn and_newer(self) -> impl Iterator<Item = SegmentRef> {
        core::iter::successors(Some(self), |segment| segment.next.get())
    }
}
