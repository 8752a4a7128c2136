//! The time since boot, from the HPET.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use stacklet_boot::PHYSICAL_MEMORY;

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
