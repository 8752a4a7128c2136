//! The time since boot.
//!
//! It comes from the HPET if that has 64 bits, and otherwise from the time stamp counter (TSC). The
//! other timers wrap within minutes, and an idle kernel does not wake up to count the wraps.

use core::sync::atomic::{AtomicPtr, AtomicU64, Ordering::Relaxed};

use super::firmware::Firmware;
use super::hpet::Hpet;
use super::paging::Tables;
use super::rates::{self, Factor, Reference};
use super::{apic, host};

/// Null if the clock is the TSC.
static HPET: AtomicPtr<u8> = AtomicPtr::new(core::ptr::null_mut());
static NANOSECONDS_PER_TICK: Factor = Factor::zero();
static TICKS_AT_BOOT: AtomicU64 = AtomicU64::new(0);
/// Each CPU has its own TSC. Without this, time could go back for a thread that moves to another.
static HIGHEST_TSC: AtomicU64 = AtomicU64::new(0);

/// Starts the clock, and tells the APIC timer its rate.
pub(crate) fn init(firmware: &Firmware, tables: &mut impl Tables) {
    let hpet = firmware.hpet.map(|address| Hpet::start(address, tables));
    let best_first = [
        hpet.map(Reference::Hpet),
        firmware.pm_timer.map(Reference::PmTimer),
        Some(Reference::Pit),
    ];
    let mut references = best_first.into_iter().flatten();
    let Some((reference, rates)) = references.find_map(|it| Some((it, it.rates()?))) else {
        host::refuse(format_args!(
            "this machine has no working HPET, ACPI timer or PIT; give QEMU -machine pit=on"
        ));
    };
    apic::set_timer_rate(rates.apic);
    match reference {
        Reference::Hpet(hpet) if hpet.has_64_bits() => {
            HPET.store(hpet.0, Relaxed);
            NANOSECONDS_PER_TICK.set(hpet.nanoseconds_per_tick());
        }
        _ => NANOSECONDS_PER_TICK.set(1.0 / rates.tsc),
    }
    TICKS_AT_BOOT.store(ticks(), Relaxed);
}

fn ticks() -> u64 {
    let hpet = HPET.load(Relaxed);
    if !hpet.is_null() {
        return Hpet(hpet).count();
    }
    let tsc = rates::tsc();
    HIGHEST_TSC.fetch_max(tsc, Relaxed).max(tsc)
}

/// Nanoseconds since boot.
#[inline(never)]
pub(crate) fn now() -> u64 {
    NANOSECONDS_PER_TICK.times(ticks() - TICKS_AT_BOOT.load(Relaxed))
}

/// Spins for `nanoseconds`, or until `is_done`. For boot only.
pub(super) fn spin(nanoseconds: u64, is_done: impl Fn() -> bool) {
    let deadline = now() + nanoseconds;
    rates::look(u32::MAX, &|| is_done() || now() >= deadline);
}
