//! Clocks, from the HPET.

use core::ops::{Add, Sub};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use core::time::Duration;

use stacklet_boot::PHYSICAL_MEMORY;

use crate::host::options;

pub(crate) const HPET_ADDRESS: u64 = 0xfed0_0000;
const CAPABILITIES: u64 = 0x0;
const CONFIGURATION: u64 = 0x10;
const COUNTER: u64 = 0xf0;

static NANOSECONDS_PER_TICK: AtomicU64 = AtomicU64::new(0);

fn register(offset: u64) -> *mut u32 {
    (PHYSICAL_MEMORY + HPET_ADDRESS + offset) as *mut u32
}

fn read(offset: u64) -> u64 {
    // SAFETY: paging maps the HPET here, and reading it changes nothing.
    unsafe { register(offset).read_volatile().into() }
}

pub(crate) fn init() {
    let femtoseconds_per_tick = read(CAPABILITIES + 4);
    NANOSECONDS_PER_TICK.store(femtoseconds_per_tick / 1_000_000, Relaxed);
    // SAFETY: this starts the counter, and no interrupts.
    unsafe { register(CONFIGURATION).write_volatile(1) };
}

/// Nanoseconds since boot.
pub(crate) fn now() -> u64 {
    // The counter is read in halves, and the low one may wrap in between.
    loop {
        let (high, low) = (read(COUNTER + 4), read(COUNTER));
        if read(COUNTER + 4) == high {
            return (high << 32 | low) * NANOSECONDS_PER_TICK.load(Relaxed);
        }
    }
}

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
