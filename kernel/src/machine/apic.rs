//! Each CPU's local APIC: its timer, and interrupts to other CPUs. Use it with interrupts off.

use x86_64::instructions::port::Port;

use stacklet_boot::PHYSICAL_MEMORY;

pub(crate) const ADDRESS: u64 = 0xfee0_0000;

pub(crate) const TIMER_VECTOR: u8 = 32;
/// Sends a CPU to the scheduler: there is work for it, or the world is stopping.
pub(crate) const WAKE_VECTOR: u8 = 33;
pub(crate) const SPURIOUS_VECTOR: u8 = 255;

const END_OF_INTERRUPT: u64 = 0xb0;
const SPURIOUS: u64 = 0xf0;
const COMMAND: u64 = 0x300;
const DESTINATION: u64 = 0x310;
const TIMER: u64 = 0x320;
const LEGACY_PIN: u64 = 0x350;
const TIMER_COUNT: u64 = 0x380;
const TIMER_DIVIDER: u64 = 0x3e0;

const ENABLED: u32 = 1 << 8;
const MASKED: u32 = 1 << 16;
const DIVIDE_BY_ONE: u32 = 0b1011;
const NMI: u32 = 4 << 8;
const INIT: u32 = 5 << 8 | 1 << 14;
const STARTUP: u32 = 6 << 8;
const ALL_OTHERS: u32 = 3 << 18;

fn write(register: u64, value: u32) {
    // SAFETY: paging maps the APIC here, and no register that this file writes touches memory.
    unsafe { ((PHYSICAL_MEMORY + ADDRESS + register) as *mut u32).write_volatile(value) }
}

/// Sets up the calling CPU's APIC, with its timer stopped.
pub(crate) fn init() {
    for mask_port in [0x21, 0xa1] {
        // SAFETY: this silences the two legacy interrupt controllers, which nothing uses.
        unsafe { Port::<u8>::new(mask_port).write(0xff) };
    }
    write(SPURIOUS, ENABLED | u32::from(SPURIOUS_VECTOR));
    write(LEGACY_PIN, MASKED);
    write(TIMER_DIVIDER, DIVIDE_BY_ONE);
    write(TIMER, TIMER_VECTOR.into());
}

pub(crate) fn end_of_interrupt() {
    write(END_OF_INTERRUPT, 0);
}

/// Interrupts this CPU once, after `nanoseconds` or 4 s, whichever is sooner. QEMU's APIC timer
/// counts nanoseconds.
pub(crate) fn set_timer(nanoseconds: u64) {
    write(TIMER_COUNT, nanoseconds.clamp(1, u32::MAX.into()) as u32);
}

pub(crate) fn stop_timer() {
    write(TIMER_COUNT, 0);
}

fn send(cpu: usize, command: u32) {
    write(DESTINATION, (cpu as u32) << 24);
    write(COMMAND, command);
}

pub(crate) fn wake(cpu: usize) {
    send(cpu, WAKE_VECTOR.into());
}

pub(crate) fn wake_others() {
    write(COMMAND, ALL_OTHERS | u32::from(WAKE_VECTOR));
}

/// Sends the others to their fault handler, whatever they are doing.
pub(crate) fn halt_others() {
    write(COMMAND, ALL_OTHERS | NMI);
}

/// Starts a CPU in real mode, at the page-aligned `address`.
pub(crate) fn start_cpu(cpu: usize, address: u64) {
    send(cpu, INIT);
    send(cpu, STARTUP | (address >> 12) as u32);
}
