//! How one thread's stack may grow.

use core::fmt;

/// How one thread's stack may grow. All sizes are in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// Room for frames in the first segment, besides its header and reserve.
    pub first_segment: usize,
    /// The smallest segment to allocate, header and reserve included.
    pub min_segment: usize,
    /// Where segments stop getting larger. A single frame that needs more still gets it.
    pub max_segment: usize,
    /// Added to the reserve of each segment.
    pub extra_reserve: usize,
    /// The most that the segments in use and the heap-backed alloca blocks may come to.
    pub budget: usize,
    /// Never grow: running out of the first segment is an overflow.
    pub check_only: bool,
}

/// The largest value of every size but the budget.
const MAX_SIZE: usize = 1 << 30;
const SMALLEST_SEGMENT: usize = 512;

impl Settings {
    /// Start small, grow by segments of 2 KiB to 1 MiB, and stop at 1 GiB.
    pub const DEFAULT: Self = Self {
        first_segment: 272,
        min_segment: 2 << 10,
        max_segment: 1 << 20,
        extra_reserve: 0,
        budget: 1 << 30,
        check_only: false,
    };

    /// Checks that each setting is in range and that they agree.
    pub fn validate(&self) -> Result<(), SettingsError> {
        let sizes = [self.first_segment, self.max_segment, self.extra_reserve];
        if sizes.iter().any(|&size| size > MAX_SIZE) {
            Err(SettingsError::TooLarge)
        } else if self.min_segment < SMALLEST_SEGMENT {
            Err(SettingsError::MinimumTooSmall)
        } else if self.min_segment > self.max_segment {
            Err(SettingsError::MinimumOverMaximum)
        } else if self.budget < self.first_segment_bytes() {
            Err(SettingsError::BudgetUnderFirstSegment)
        } else {
            Ok(())
        }
    }

    /// The memory to give [`Stack::start`](crate::Stack::start): the room asked for, with a header
    /// and a reserve. The settings must be valid.
    pub fn first_segment_bytes(&self) -> usize {
        let overhead = crate::segment::HEADER + crate::reserve() + self.extra_reserve;
        (self.first_segment + overhead).next_multiple_of(16)
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self::DEFAULT
    }
}

/// Why a setting was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SettingsError {
    /// A size other than the budget is over 1 GiB.
    TooLarge,
    /// `min_segment` is under 512.
    MinimumTooSmall,
    /// `min_segment` is over `max_segment`.
    MinimumOverMaximum,
    /// `budget` does not cover the first segment.
    BudgetUnderFirstSegment,
    /// The large stack is not between 4 KiB and 1 GiB.
    LargeStack,
    /// The argument bytes are not a multiple of 8, or are over 4 KiB.
    ArgumentBytes,
}

impl fmt::Display for SettingsError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::TooLarge => "first_segment, max_segment and extra_reserve are at most 1 GiB",
            Self::MinimumTooSmall => "min_segment is at least 512 bytes",
            Self::MinimumOverMaximum => "min_segment is larger than max_segment",
            Self::BudgetUnderFirstSegment => "the budget is smaller than the first segment",
            Self::LargeStack => "the large stack is from 4 KiB to 1 GiB",
            Self::ArgumentBytes => "the argument bytes are a multiple of 8, at most 4096",
        })
    }
}

impl core::error::Error for SettingsError {}
