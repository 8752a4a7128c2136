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

/// Wishes are granted only while a stack is within this fraction of its budget. Each leaves the end
/// of a segment unused, and a recursion that fits its budget must not overflow because of that.
const WISHES_UP_TO: usize = 16;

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
    /// The body is unchecked code with no bound, and `frame` includes the large stack.
    pub is_unchecked: bool,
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
    /// Makes a segment that fits the call the current one, or overflows.
    pub(crate) fn grow<P: Platform>(&self, split: Split) {
        if let Err(cause) = self.try_grow::<P>(split) {
            self.overflow::<P>(cause, split.frame, split.site);
        }
    }

    /// The same for a hoisted check, which can do without. The answer is in `grants_wishes`.
    pub(crate) fn wish<P: Platform>(&self, split: Split) {
        let is_modest = split.frame <= self.max_segment.get() as usize
            && self.bytes_in_use() + split.frame <= self.budget.get() / WISHES_UP_TO;
        self.grants_wishes
            .set(is_modest && self.try_grow::<P>(split).is_ok());
    }

    fn try_grow<P: Platform>(&self, mut split: Split) -> Result<(), Cause> {
        let current = self.current();
        if self.mode.get() == Mode::Fixed {
            // Unchecked code still moves to a guarded segment, but with only the room that it had.
            let room = split.site.sp.saturating_sub(current.limit.get());
            if !split.is_unchecked || P::GUARDED_RESERVE == 0 || room <= split.needs() {
                return Err(Cause::Fixed);
            }
            split.frame = room;
        }
        let suits = |spare: &SegmentRef| {
            split.needs() < spare.room()
                && (spare.takes_unchecked || !split.is_unchecked)
                && (!self.is_bulky(*spare) || split.needs() > spare.room() / 4)
        };
        let segment = match current.next.get().filter(suits) {
            Some(spare) => spare,
            None => {
                self.free_after::<P>(current);
                let segment = match self.mode.get() {
                    _ if split.is_unchecked && P::GUARDED_RESERVE != 0 => {
                        self.allocate_guarded::<P>(split.needs())
                    }
                    Mode::Stress => self.allocate_exact::<P>(&split),
                    Mode::Grow | Mode::Fixed => self.allocate_ample::<P>(&split),
                }?;
                self.append::<P>(segment);
                segment
            }
        };
        self.current.set(Some(segment));
        self.note_peak();
        let Split { site, frame, .. } = split;
        observe::<P>(self, Event::Split { site, frame });
        Ok(())
    }

    /// The size of the next segment, unless the call needs more.
    fn usual_bytes(&self) -> usize {
        let current = self.current();
        // A callback under a sparse frame of megabytes is no sign that the thread needs more of them.
        let last = if current.is_guarded() {
            0
        } else {
            current.counted()
        };
        let doubled = (last + 1).next_power_of_two();
        // Doubling could leave half of a large stack unused. Growing by half leaves at most a third.
        let half = 1 << (current.total.get() / 2).max(SMALL_STACK).ilog2();
        let (min, max) = (self.min_segment.get(), self.max_segment.get());
        doubled.min(half).min(max as usize).max(min as usize)
    }

    /// Whether the next segment was made for one frame that takes much of the budget. A small call
    /// that reused it would be charged for all of it, and could overflow where a new thread would not.
    fn is_bulky(&self, next: SegmentRef) -> bool {
        next.counted() > self.budget.get() / 8 && next.counted() > 2 * self.usual_bytes()
    }

    /// Allocates the size of segment that the platform expects to be right, or else the usual one.
    /// Short of budget or memory it takes less, down to what the call needs.
    fn allocate_ample<P: Platform>(&self, split: &Split) -> Result<SegmentRef, Cause> {
        let least = self.segment_bytes_for(split.needs())?;
        let expected = P::expected_room(self, split.site).saturating_sub(split.needs());
        let ample = match self.usual_bytes() {
            _ if expected > 0 => least.saturating_add(expected + 15),
            usual if least <= usual => usual,
            // With no room to spare, each callee of so large a frame would split at once.
            _ => least + self.min_segment.get() as usize,
        };
        let mut bytes = ample.min(self.budget_left()) & !15;
        loop {
            if let Some(base) = self.allocate_segment::<P>(bytes) {
                let (reserve, prev) = (self.reserve(), Some(self.current()));
                // SAFETY: the memory is new, and `least` covers tripwire, reserve and header.
                return Ok(unsafe {
                    SegmentRef::create(base, bytes, TRIPWIRE_BYTES, reserve, prev, false)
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
        self.count_segment::<P>(bytes);
        Some(base.as_ptr() as usize)
    }

    pub(crate) fn count_segment<P: Platform>(&self, bytes: usize) {
        SEGMENTS_ALLOCATED.increment();
        SEGMENTS_LIVE.increment();
        observe::<P>(self, Event::Allocate { bytes });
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
            segment.set_slow_return(true);
        } else if self.mode.get() == Mode::Grow && !self.is_bulky(segment) {
            current.spare_room.set(segment.room());
        }
        // A thread keeps at most SPARES empty segments, but a fast return frees nothing. Mark the
        // segment SPARES steps back, so that the return from it takes the slow path and frees this one.
        if let Some(older) = segment.and_older().nth(SPARES) {
            older.set_slow_return(true);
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

        left.set_slow_return(self.avoids_fast_paths::<P>());
        self.grants_wishes.set(self.mode.get() == Mode::Grow);
        if self.mode.get() == Mode::Stress || left.has_touched_guarded_reserve() {
            self.free_after::<P>(current);
        } else if let Some(last_spare) = current.and_newer().nth(SPARES)
            && last_spare.total.get() > SMALL_STACK
        {
            self.free_after::<P>(last_spare);
            // The return from this segment will make one more spare, so it must come here too.
            current.set_slow_return(true);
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
