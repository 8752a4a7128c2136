//! Segments for unchecked code with no known bound.
//!
//! No size is enough for code that recurses without checks, and under an ordinary segment lies some
//! other part of the heap. So where the platform has page tables, such code runs on a *guarded*
//! segment, whose pages are mapped as they are touched:
//!
//! ```text
//!     top  +------------------+
//!          | header           |
//!          | room             |   the large stack, and a little more; counts against the budget
//!   limit  |- - - - - - - - - |
//!          | guarded reserve  |   megabytes; counts as far as it has been touched
//!    base  +------------------+
//!          | guard            |   never mapped: touching it is an overflow
//! ```
//!
//! In all else it is a segment like any other. Checked code may be called back on it, and splits at
//! its limit. So wherever unchecked code is entered, it has the whole guarded reserve under it.

use crate::segment::SegmentRef;
use crate::stack::Mode;
use crate::{Cause, Platform, Site, Stack, guarded_reserve, guarded_slack};

/// The room beyond what the call needs. Without it, a recursion that alternates between checked and
/// unchecked functions would take a new segment at every level.
const SLACK: usize = 64 << 10;

/// How far below `rsp` the ABI lets code reach.
const RED_ZONE: usize = 128;
/// A stack pointer that is further than this under its segment is on some other stack.
const LONGEST_STEP: usize = 1 << 40;

impl Stack {
    pub(crate) fn allocate_guarded<P: Platform>(&self, needs: usize) -> Result<SegmentRef, Cause> {
        let slack = SLACK.max(guarded_slack());
        let counted = (self.segment_bytes_for(needs)? + slack).min(self.budget_left()) & !15;
        let memory = P::allocate_guarded(counted + P::GUARDED_RESERVE).ok_or(Cause::NoMemory)?;
        let (base, bytes, prev) = (memory.addr().get(), memory.len(), self.current());
        self.count_segment::<P>(bytes - P::GUARDED_RESERVE);
        // SAFETY: the memory is new, and `counted` covers reserve and header.
        let segment =
            unsafe { SegmentRef::create(base, bytes, 0, self.reserve(), Some(prev), true) };
        segment.total.set(prev.total.get() + counted);
        if self.mode.get() == Mode::Stress && guarded_slack() == 0 {
            segment.limit.set(segment.top());
        }
        Ok(segment)
    }

    /// Hears that the thread, at `site`, has touched an `address` that is not mapped. It overflows
    /// if that is past the end of its guarded segment, or past its budget. If this returns, the
    /// platform maps the page, or else has found an ordinary wild pointer.
    ///
    /// # Safety
    ///
    /// The thread waits in its page fault, and this is the system stack. `P` is the installed platform.
    pub unsafe fn touch<P: Platform>(&self, address: usize, site: Site) {
        let segment = self.current();
        let uncounted = segment.base + segment.bytes() - segment.counted();
        if !segment.is_guarded() || address >= uncounted {
            return;
        }
        let bytes = (uncounted - address).next_multiple_of(16);
        if address < segment.base {
            // A slow return posts its request on the segment before, while this one is still current.
            // If that is guarded too and lies lower, its new page would pass for our guard.
            if segment.and_older().any(|older| older.contains(address)) {
                return;
            }
            let is_near = site.sp >= segment.base.saturating_sub(LONGEST_STEP);
            let is_in_a_frame = address.saturating_add(RED_ZONE) >= site.sp;
            if address.abs_diff(site.sp) <= RED_ZONE || (is_near && is_in_a_frame) {
                self.overflow::<P>(Cause::Unchecked, bytes, site);
            }
            return;
        }
        if bytes > self.budget_left() {
            self.overflow::<P>(Cause::Budget, bytes, site);
        }
        // The spares' totals would be too low from now on.
        self.free_after::<P>(segment);
        segment.total.update(|total| total + bytes);
        segment.set_slow_return(true);
        self.note_peak();
    }
}

impl SegmentRef {
    /// As a spare, such a segment would hold megabytes that its thread may never need again.
    pub fn has_touched_guarded_reserve(self) -> bool {
        self.is_guarded() && self.counted() > self.bytes() - guarded_reserve()
    }
}
