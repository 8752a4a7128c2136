//! The slow paths between segments: a split that finds no spare, a return with something to give
//! back, and a jump that leaves many segments at once.

use crate::platform::observe;
use crate::segment::{HEADER, SegmentRef, TRIPWIRE_BYTES};
use crate::stack::Mode;
use crate::statistics::{SEGMENTS_ALLOCATED, SEGMENTS_LIVE};
use crate::{Cause, Event, Platform, Site, Stack};

/// How many spares a running thread keeps, besides those of a [small stack](SMALL_STACK). With none,
/// a loop that calls across a boundary would allocate on every turn. With no bound, a thread would
/// hold all the memory of its deepest moment.
pub(crate) const SPARES: usize = 3;

/// Up to this size a stack is small: it grows by doubling, and a running thread keeps its spares.
pub(crate) const SMALL_STACK: usize = 16 << 10;

/// After this many allocas of at most [`SMALL_ALLOCA`] have missed a segment, it is cut short.
const ALLOCA_MISSES: u8 = 4;
const SMALL_ALLOCA: usize = 16 << 10;

/// Copied arguments keep their address modulo this, or an aligned load of one would fault.
pub(crate) const ARGUMENT_ALIGN: usize = 64;

/// A call that does not fit its segment.
#[derive(Clone, Copy)]
pub(crate) struct Split {
    pub frame: usize,
    pub arguments: usize,
    pub site: Site,
    /// Under stress, give the frame's bytes above the limit, not below it.
    pub wants_room: bool,
}

impl Split {
    /// The bytes that the call takes of a segment's room. `__morestack` computes the same.
    pub fn needs(&self) -> usize {
        match self.arguments {
            0 => self.frame,
            arguments => self.frame.saturating_add(arguments + ARGUMENT_ALIGN),
        }
    }
}

impl Stack {
    /// Makes a segment that fits the call the current one.
    pub(crate) fn grow<P: Platform>(&self, split: Split) {
        let current = self.current();
        let segment = match current.next.get() {
            Some(spare) if split.needs() < spare.room() => spare,
            unfit => {
                let outgrown = unfit.map_or(0, SegmentRef::bytes);
                self.free_after::<P>(current);
                let segment = match self.mode.get() {
                    Mode::Grow => self.allocate_ample::<P>(split.needs(), outgrown),
                    Mode::Stress => self.allocate_exact::<P>(&split),
                    Mode::Fixed => Err(Cause::Fixed),
                };
                let segment = segment
                    .unwrap_or_else(|cause| self.overflow::<P>(cause, split.frame, split.site));
                self.append::<P>(segment);
                segment
            }
        };
        self.current.set(Some(segment));
        self.note_peak();
        let Split { site, frame, .. } = split;
        observe::<P>(self, Event::Split { site, frame });
    }

    /// Allocates the next size of segment, within the settings, and more than the bytes of the spare
    /// that was `outgrown`. Short of budget or memory it takes less, down to what the call `needs`.
    fn allocate_ample<P: Platform>(
        &self,
        needs: usize,
        outgrown: usize,
    ) -> Result<SegmentRef, Cause> {
        let (min, max) = (self.min_segment.get(), self.max_segment.get());
        let (min, max) = (min as usize, max as usize);
        let current = self.current();
        let least = self.segment_bytes_for(needs)?;
        let doubled = |bytes: usize| (bytes + 1).next_power_of_two();
        // Doubling could leave half of a large stack unused. Growing by half leaves at most a third.
        let half = 1 << (current.total / 2).max(SMALL_STACK).ilog2();
        let usual = doubled(current.bytes()).min(half).max(doubled(outgrown));
        let usual = usual.min(max).max(min);
        // A frame too large for that gets `min` on top, or each of its callees would split at once.
        let ample = if least <= usual { usual } else { least + min };
        let mut bytes = ample.min(self.budget_left()) & !15;
        loop {
            if let Some(base) = self.allocate_segment::<P>(bytes) {
                // SAFETY: the memory is new, and `least` covers tripwire, reserve and header.
                return Ok(unsafe {
                    SegmentRef::create(base, bytes, TRIPWIRE_BYTES, self.reserve(), Some(current))
                });
            }
            if bytes == least {
                return Err(Cause::NoMemory);
            }
            bytes = least.max((bytes / 2) & !15);
        }
    }

    /// The smallest segment with room for a call that `needs` so much, if the budget allows it.
    pub(crate) fn segment_bytes_for(&self, needs: usize) -> Result<usize, Cause> {
        // 8 bytes take the return address. Without 8 more, a frame could end exactly at the limit,
        // which fails LLVM's check.
        let overhead = TRIPWIRE_BYTES + self.reserve() + 16 + HEADER;
        self.within_budget(needs, overhead)
    }

    /// The size of an allocation for `bytes` and its `overhead`, if the budget allows it.
    pub(crate) fn within_budget(&self, bytes: usize, overhead: usize) -> Result<usize, Cause> {
        // With no budget, an alloca of nearly `usize::MAX` would wrap in a later sum, and get a tiny
        // block. No real allocation comes near this bound.
        let most = self.budget_left().min(usize::MAX / 4);
        let total = bytes.saturating_add(overhead + 15) & !15;
        if total <= most {
            Ok(total)
        } else {
            Err(Cause::Budget)
        }
    }

    pub(crate) fn allocate_segment<P: Platform>(&self, bytes: usize) -> Option<usize> {
        let base = P::allocate(bytes)?;
        SEGMENTS_ALLOCATED.increment();
        SEGMENTS_LIVE.increment();
        observe::<P>(self, Event::Allocate { bytes });
        Some(base.as_ptr() as usize)
    }

    /// Allocates the first segment of a coroutine, with room for `bytes`.
    #[cfg(not(test))]
    pub(crate) fn make_chain<P: Platform>(&self, bytes: usize) -> Option<SegmentRef> {
        let bytes = self.segment_bytes_for(bytes).ok()?;
        let base = self.allocate_segment::<P>(bytes)?;
        // SAFETY: the memory is new, and `bytes` covers tripwire, reserve and header.
        Some(unsafe { self.start_chain(base, bytes, TRIPWIRE_BYTES) })
    }

    /// Links a new segment after the current one.
    fn append<P: Platform>(&self, segment: SegmentRef) {
        let current = self.current();
        current.next.set(Some(segment));
        if self.avoids_fast_paths::<P>() {
            segment.slow_return.set(true);
        } else {
            current.spare_room.set(segment.room());
        }
        // A thread keeps at most SPARES empty segments, but a fast return frees nothing. Mark the
        // segment SPARES steps back, so that the return from it takes the slow path and frees this one.
        if let Some(older) = segment.and_older().nth(SPARES) {
            older.slow_return.set(true);
        }
    }

    /// Hears that an alloca of the frame whose return address is at `slot` went to the heap.
    ///
    /// A function whose frame fits the end of a segment, but whose alloca does not, would take a
    /// block on every call, at ten times the cost of a split. So if that keeps happening, the limit
    /// is raised to its frame: the next such call splits, and has room. If that leaves this segment
    /// no room at all, the next split to it finds it too small and replaces it with a larger one.
    pub(crate) fn note_alloca_miss(&self, slot: usize, requested: usize) {
        let worthwhile = SMALL_ALLOCA.min(self.max_segment.get() as usize / 2);
        if self.mode.get() != Mode::Grow || requested > worthwhile {
            return;
        }
        let segment = self.current();
        segment.alloca_misses.update(|it| it.saturating_add(1));
        if segment.alloca_misses.get() >= ALLOCA_MISSES {
            segment.limit.update(|limit| limit.max(slot + 8));
            if let Some(prev) = segment.prev {
                prev.spare_room.update(|room| room.min(segment.room()));
            }
        }
    }

    fn avoids_fast_paths<P: Platform>(&self) -> bool {
        self.mode.get() == Mode::Stress || P::is_observing()
    }

    /// Returns from the current segment, and gives back what the thread should not keep.
    pub(crate) fn shrink<P: Platform>(&self, site: Site) {
        let left = self.current();
        let current = left.prev.expect("only a split returns from a segment");
        self.verify_tripwire::<P>(left, site);
        self.free_blocks_below::<P>(left, usize::MAX);
        self.current.set(Some(current));
        observe::<P>(self, Event::Return { site });

        left.slow_return.set(self.avoids_fast_paths::<P>());
        if self.mode.get() == Mode::Stress {
            self.free_after::<P>(current);
        } else if let Some(last_spare) = current.and_newer().nth(SPARES)
            && last_spare.total > SMALL_STACK
        {
            self.free_after::<P>(last_spare);
            // The return from this segment will make one more spare, so it must come here too.
            current.slow_return.set(true);
        }
    }

    /// Catches up with a jump to `site`, which is on `target` if that is known, and otherwise on
    /// the current segment or an older one.
    pub(crate) fn resume<P: Platform>(&self, target: Option<SegmentRef>, site: Site) {
        let left = self.current();
        let found = || left.and_older().find(|segment| segment.contains(site.sp));
        let Some(target) = target.or_else(found) else {
            return;
        };
        if target.first != left.first {
            // The coroutine may never run again, and then nothing would free its spares.
            self.free_after::<P>(left);
        }
        self.current.set(Some(target));
        if target != left {
            self.free_after::<P>(target);
            observe::<P>(self, Event::Return { site });
        }
        self.free_blocks_below::<P>(target, site.sp);
    }
}
