//! The high precision event timer, of which the kernel uses only the counter.

use super::paging::{self, Tables};

const CAPABILITIES: usize = 0x0;
const PERIOD: usize = 0x4;
const CONFIGURATION: usize = 0x10;
const COUNTER: usize = 0xf0;

const HAS_64_BITS: u32 = 1 << 13;
const ENABLED: u32 = 1;

/// Where its registers are mapped.
#[derive(Clone, Copy)]
pub(super) struct Hpet(pub *mut u8);

impl Hpet {
    pub fn start(physical: u64, tables: &mut impl Tables) -> Self {
        let hpet = Self(paging::map_device(physical, tables));
        // SAFETY: this starts the counter, and no interrupts.
        unsafe { hpet.register(CONFIGURATION).write_volatile(ENABLED) };
        hpet
    }

    fn register(self, offset: usize) -> *mut u32 {
        self.0.wrapping_add(offset).cast()
    }

    fn read(self, offset: usize) -> u32 {
        // SAFETY: `start` has mapped the registers, and reading one changes nothing.
        unsafe { self.register(offset).read_volatile() }
    }

    /// Rarely a whole number: Intel's chipsets have 69.84.
    pub fn nanoseconds_per_tick(self) -> f64 {
        f64::from(self.read(PERIOD)) / 1e6
    }

    pub fn has_64_bits(self) -> bool {
        self.read(CAPABILITIES) & HAS_64_BITS != 0
    }

    pub fn low_half(self) -> u32 {
        self.read(COUNTER)
    }

    pub fn count(self) -> u64 {
        // The counter is read in halves, and the low one may wrap in between.
        loop {
            let (high, low) = (self.read(COUNTER + 4), self.low_half());
            if self.read(COUNTER + 4) == high {
                return u64::from(high) << 32 | u64::from(low);
            }
        }
    }
}
