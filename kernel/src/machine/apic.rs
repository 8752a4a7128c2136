//! Each CPU's local APIC: its timer, and interrupts to other CPUs. Use it with interrupts off.
//!
//! Its registers are in memory, or in *x2APIC mode* they are MSRs. The kernel keeps the mode that the
//! firmware chose.

use core::arch::asm;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicPtr, AtomicU32, AtomicUsize};

use x86_64::instructions::port::Port;
use x86_64::registers::model_specific::Msr;

use super::MAX_CPUS;
use super::paging::{self, Tables};
use super::rates::Factor;

pub(crate) const TIMER_VECTOR: u8 = 32;
/// Sends a CPU to the scheduler: there is work for it, or the world is stopping.
pub(crate) const WAKE_VECTOR: u8 = 33;
pub(crate) const SPURIOUS_VECTOR: u8 = 255;

const BASE_MSR: u32 = 0x1b;
const X2APIC_MODE: u64 = 1 << 10;
const FIRST_X2APIC_MSR: u32 = 0x800;

const ID: u32 = 0x20;
const PRIORITY: u32 = 0x80;
const END_OF_INTERRUPT: u32 = 0xb0;
const SPURIOUS: u32 = 0xf0;
const COMMAND: u32 = 0x300;
const DESTINATION: u32 = 0x310;
const TIMER: u32 = 0x320;
const LEGACY_PIN: u32 = 0x350;
const NMI_PIN: u32 = 0x360;
const TIMER_COUNT: u32 = 0x380;
const TIMER_LEFT: u32 = 0x390;
const TIMER_DIVIDER: u32 = 0x3e0;

const ENABLED: u32 = 1 << 8;
const MASKED: u32 = 1 << 16;
const DIVIDE_BY_ONE: u32 = 0b1011;
const NMI: u32 = 4 << 8;
const INIT: u32 = 5 << 8;
const STARTUP: u32 = 6 << 8;
const SENDING: u32 = 1 << 12;
const ASSERT: u32 = 1 << 14;
/// Outside x2APIC mode an id has eight bits, and this one stands for every CPU.
const BROADCAST: u32 = 0xff;

/// Where the registers are mapped, or null in x2APIC mode.
static REGISTERS: AtomicPtr<u8> = AtomicPtr::new(core::ptr::null_mut());
static TICKS_PER_NANOSECOND: Factor = Factor::zero();
/// The APIC id of each CPU that has started, by its number. Ids have gaps: two sockets of three
/// cores have 0, 1, 2, 4, 5 and 6.
static IDS: [AtomicU32; MAX_CPUS] = [const { AtomicU32::new(0) }; _];
static STARTED: AtomicUsize = AtomicUsize::new(0);

fn is_x2apic() -> bool {
    REGISTERS.load(Relaxed).is_null()
}

fn msr(register: u32) -> Msr {
    Msr::new(FIRST_X2APIC_MSR + register / 16)
}

fn address(register: u32) -> *mut u32 {
    let registers = REGISTERS.load(Relaxed);
    registers.wrapping_add(register as usize).cast()
}

fn read(register: u32) -> u32 {
    // SAFETY: `find` has noted the mode and mapped the registers. Reading one changes nothing.
    unsafe {
        match is_x2apic() {
            true => msr(register).read() as u32,
            false => address(register).read_volatile(),
        }
    }
}

fn write(register: u32, value: u32) {
    // SAFETY: as in `read`, and no register that this file writes touches memory.
    unsafe {
        match is_x2apic() {
            true => msr(register).write(value.into()),
            false => address(register).write_volatile(value),
        }
    }
}

/// Finds the boot CPU's APIC and sets it up. It comes before all else in this file.
pub(crate) fn find(tables: &mut impl Tables) {
    for mask_port in [0x21, 0xa1] {
        // SAFETY: this silences the two legacy interrupt controllers, which nothing uses.
        unsafe { Port::<u8>::new(mask_port).write(0xff) };
    }
    // SAFETY: every CPU with an APIC has this register.
    let base = unsafe { Msr::new(BASE_MSR).read() };
    if base & X2APIC_MODE == 0 {
        REGISTERS.store(paging::map_device(base & !0xfff, tables), Relaxed);
    }
    init(0);
}

/// Sets up the calling CPU's APIC, with its timer stopped. CPUs call it in the order of their numbers.
pub(crate) fn init(cpu: usize) {
    if is_x2apic() {
        let mut base = Msr::new(BASE_MSR);
        // SAFETY: the boot CPU has this mode. Firmware may have left the others in the old one.
        unsafe { base.write(base.read() | X2APIC_MODE) };
    }
    write(SPURIOUS, ENABLED | u32::from(SPURIOUS_VECTOR));
    write(PRIORITY, 0);
    write(LEGACY_PIN, MASKED);
    // The command asks a program that has timed out where it is, by an NMI on this pin.
    write(NMI_PIN, if cpu == 0 { NMI } else { MASKED });
    write(TIMER_DIVIDER, DIVIDE_BY_ONE);
    write(TIMER, TIMER_VECTOR.into());
    stop_timer();
    IDS[cpu].store(id(), SeqCst);
    STARTED.store(cpu + 1, SeqCst);
}

/// The calling CPU's APIC id.
pub(super) fn id() -> u32 {
    read(ID) >> if is_x2apic() { 0 } else { 24 }
}

pub(crate) fn end_of_interrupt() {
    write(END_OF_INTERRUPT, 0);
}

pub(super) fn set_timer_rate(ticks_per_nanosecond: f64) {
    TICKS_PER_NANOSECOND.set(ticks_per_nanosecond);
    stop_timer();
}

/// Interrupts this CPU once, after `nanoseconds` or about 4 s, whichever is sooner.
pub(crate) fn set_timer(nanoseconds: u64) {
    let most = u32::MAX.into();
    let ticks = TICKS_PER_NANOSECOND.times(nanoseconds.min(most));
    set_timer_ticks(ticks.clamp(1, most) as u32);
}

pub(crate) fn stop_timer() {
    set_timer_ticks(0);
}

pub(super) fn set_timer_ticks(ticks: u32) {
    write(TIMER_COUNT, ticks);
}

pub(super) fn timer_ticks_left() -> u32 {
    read(TIMER_LEFT)
}

#[inline]
fn send(id: u32, command: u32) {
    let command = command | ASSERT;
    if is_x2apic() {
        // SAFETY: as in `write`. Without the fences this MSR's write may overtake earlier stores, and
        // the other CPU would wake before it can see why.
        unsafe {
            asm!("mfence", "lfence", options(nostack, preserves_flags));
            msr(COMMAND).write(u64::from(id) << 32 | u64::from(command));
        }
    } else if id < BROADCAST {
        // A new command would replace one that has not left yet.
        while read(COMMAND) & SENDING != 0 {
            core::hint::spin_loop();
        }
        write(DESTINATION, id << 24);
        write(COMMAND, command);
    }
}

/// A broadcast would also reach CPUs that the kernel has not started. They have no IDT, so an NMI
/// there could reset the machine.
fn send_to_others(command: u32) {
    let own = id();
    let started = IDS.iter().take(STARTED.load(SeqCst));
    for id in started.map(|id| id.load(Relaxed)).filter(|&id| id != own) {
        send(id, command);
    }
}

/// It calls nothing, not even to panic, so that a spawn's stack checks can still be skipped.
#[cold]
#[inline(never)]
pub(crate) fn wake(cpu: usize) {
    send(IDS[cpu % MAX_CPUS].load(Relaxed), WAKE_VECTOR.into());
}

pub(crate) fn wake_others() {
    send_to_others(WAKE_VECTOR.into());
}

/// Sends the others to their fault handler, whatever they are doing.
pub(crate) fn halt_others() {
    send_to_others(NMI);
}

/// Resets a CPU, which then waits for [`send_startup`].
pub(super) fn send_init(id: u32) {
    send(id, INIT);
}

/// Starts a CPU in real mode, at the page-aligned `address`.
pub(super) fn send_startup(id: u32, address: u64) {
    send(id, STARTUP | (address >> 12) as u32);
}
