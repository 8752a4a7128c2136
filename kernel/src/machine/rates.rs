//! Measures how fast the APIC timer and the time stamp counter (TSC) run.
//!
//! Neither says. QEMU's APIC timer counts nanoseconds, but a real one counts a bus clock that may be
//! forty times slower, and every sleep would be that much too long. So both are compared at boot with
//! a *reference*: a counter whose rate is known.

use core::arch::asm;
use core::arch::x86_64::_rdtsc;
use core::hint::{black_box, spin_loop};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use x86_64::instructions::port::Port;

use super::apic;
use super::hpet::Hpet;

/// How long one measurement takes, in nanoseconds. One tick of the slowest reference is 0.02% of it.
const WINDOW: f64 = 4e6;
/// Rates that differ by less than this part count as equal.
const TOLERANCE: f64 = 0.001;
/// Bounds that keep a broken reference from hanging the boot.
const MOST_LOOKS: u32 = 10_000_000;
const MOST_MEASUREMENTS: u32 = 100;

const PIT_COUNTER: u16 = 0x40;
const PIT_COMMAND: u16 = 0x43;
const PIT_LATCH: u8 = 0x00;
const PIT_COUNT_DOWN_FOR_EVER: u8 = 0x34;

#[derive(Clone, Copy)]
pub(super) enum Reference {
    Hpet(Hpet),
    /// ACPI's power management timer, at this port.
    PmTimer(u16),
    /// The first PC's interval timer. No table lists it, but `microvm` has nothing else.
    Pit,
}

/// Ticks in a nanosecond.
pub(super) struct Rates {
    pub apic: f64,
    pub tsc: f64,
}

/// The three counters at one moment.
struct Reading {
    reference: u32,
    apic: u32,
    tsc: u64,
}

impl Reference {
    /// `None` if this reference does not work.
    pub fn rates(self) -> Option<Rates> {
        if let Self::Pit = self {
            // SAFETY: this sets the longest period. The timer's interrupt is masked.
            unsafe {
                Port::new(PIT_COMMAND).write(PIT_COUNT_DOWN_FOR_EVER);
                Port::new(PIT_COUNTER).write(0u8);
                Port::new(PIT_COUNTER).write(0u8);
            }
        }
        // Firmware may list a timer that is turned off.
        let first = self.count();
        look(1000, &|| self.count() != first)?;
        // A busy host may hold a virtual CPU up for longer than the 55 ms in which the PIT wraps.
        // That measurement comes out many times too high, so wait for two in a row that agree.
        let mut last = self.measure()?;
        for _ in 1..MOST_MEASUREMENTS {
            let next = self.measure()?;
            if is_about_one(next.apic / last.apic) {
                // Under `--icount` both count nanoseconds, and a period must be exact to the last.
                let [apic, tsc] =
                    [next.apic, next.tsc].map(|rate| if is_about_one(rate) { 1.0 } else { rate });
                return Some(Rates { apic, tsc });
            }
            last = next;
        }
        None
    }

    fn measure(self) -> Option<Rates> {
        let (nanoseconds_per_tick, mask) = match self {
            Self::Hpet(hpet) => (hpet.nanoseconds_per_tick(), u32::MAX),
            Self::PmTimer(_) => (1e9 / 3_579_545.0, 0xff_ffff),
            Self::Pit => (1e9 / 1_193_182.0, 0xffff),
        };
        apic::set_timer_ticks(u32::MAX);
        let first = self.reading();
        let time_to = |count: u32| {
            f64::from(count.wrapping_sub(first.reference) & mask) * nanoseconds_per_tick
        };
        look(MOST_LOOKS, &|| time_to(self.count()) >= WINDOW)?;
        let last = self.reading();
        let nanoseconds = time_to(last.reference);
        Some(Rates {
            apic: f64::from(first.apic.wrapping_sub(last.apic)) / nanoseconds,
            tsc: last.tsc.wrapping_sub(first.tsc) as f64 / nanoseconds,
        })
    }

    /// The host or the firmware may take the CPU between two of the counters, and that time would
    /// count for only one of them. So this keeps the quickest of several tries.
    #[inline(never)]
    fn reading(self) -> Reading {
        let tries = core::iter::repeat_with(|| {
            let (tsc, reference, apic) = (tsc(), self.count(), apic::timer_ticks_left());
            let reading = Reading {
                reference,
                apic,
                tsc,
            };
            (self::tsc().wrapping_sub(tsc), reading)
        });
        let quickest = tries.take(16).min_by_key(|&(took, _)| took);
        quickest.expect("there are tries").1
    }

    /// Counts up, and wraps.
    #[inline(never)]
    fn count(self) -> u32 {
        match self {
            Self::Hpet(hpet) => hpet.low_half(),
            // SAFETY: the firmware says that the timer is there, and reading it changes nothing.
            Self::PmTimer(port) => unsafe { Port::new(port).read() },
            // SAFETY: the command only holds the count still until both bytes have been read.
            Self::Pit => unsafe {
                Port::new(PIT_COMMAND).write(PIT_LATCH);
                let mut counter = Port::new(PIT_COUNTER);
                (!u16::from_le_bytes([counter.read(), counter.read()])).into()
            },
        }
    }
}

fn is_about_one(ratio: f64) -> bool {
    (ratio - 1.0).abs() < TOLERANCE
}

pub(super) fn tsc() -> u64 {
    // SAFETY: every x86-64 CPU has the instruction.
    unsafe { _rdtsc() }
}

/// Waits for `is_done`, and gives up after `most` looks.
#[inline(never)]
pub(super) fn look(most: u32, is_done: &dyn Fn() -> bool) -> Option<()> {
    for _ in 0..most {
        if is_done() {
            return Some(());
        }
        // Under `--icount` time passes only with instructions. A loop of nothing but looks would add
        // a tenth of a second to each run, while a `nop` costs the emulator nothing.
        for _ in 0..black_box(50) {
            // SAFETY: it does nothing.
            unsafe { asm!(".rept 100", "nop", ".endr", options(nomem, nostack)) };
        }
        spin_loop();
    }
    None
}

/// A factor that is set at boot, kept with 32 bits after the point.
pub(super) struct Factor(AtomicU64);

impl Factor {
    pub const fn zero() -> Self {
        Self(AtomicU64::new(0))
    }

    pub fn set(&self, factor: f64) {
        self.0.store((factor * (1u64 << 32) as f64) as u64, Relaxed);
    }

    pub fn times(&self, number: u64) -> u64 {
        ((u128::from(number) * u128::from(self.0.load(Relaxed))) >> 32) as u64
    }
}
