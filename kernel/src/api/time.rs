//! Clocks.

use core::ops::{Add, Sub};
use core::time::Duration;

use crate::machine::clock::now;
use crate::machine::options;

pub(crate) fn nanoseconds(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}

/// The time since boot.
pub fn uptime() -> Duration {
    Duration::from_nanos(now())
}

/// The time since 1970. Without the `stacklet` command to tell it, boot counts as 1970.
pub fn unix_time() -> Duration {
    Duration::from_nanos(options::boot_time() + now())
}

/// A reading of the monotonic clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Instant(pub(crate) u64);

impl Instant {
    /// Reads the clock.
    pub fn now() -> Self {
        Self(now())
    }

    /// The time that has passed since this reading.
    pub fn elapsed(self) -> Duration {
        Self::now() - self
    }
}

/// Saturates after 584 years.
impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(nanoseconds(duration)))
    }
}

/// Zero if `earlier` is later.
impl Sub for Instant {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}
