//! What lies outside the machine: QEMU, and the `stacklet` command if that started it.

use core::fmt;

use x86_64::instructions::port::Port;
use x86_64::instructions::{hlt, interrupts};

use super::console::{self, Channel, report};
use crate::upcalls::tools;

/// The status of a run that could not start.
const REFUSED: u8 = 125;
/// The status after a panic, an abort, a fault, a deadlock or an overflow of the main thread.
pub(crate) const ABORTED: u8 = 134;

/// QEMU's `isa-debug-exit`. It carries only seven bits, so the status goes in a record.
const EXIT_PORT: u16 = 0xf4;
/// ACPI's control register under QEMU's BIOS and under UEFI, and the value that turns the power off.
const POWER_PORTS: [u16; 2] = [0x604, 0xb004];
const POWER_OFF: u16 = 0x2000;

/// Sends the command one line: a word that says what it is, and its data.
pub(crate) fn record(line: fmt::Arguments<'_>) {
    console::print(Channel::Records, line, "\n");
}

/// Reports to the command and ends QEMU. Interrupts are off, and the other CPUs have stopped.
pub(crate) fn power_off(status: u8) -> ! {
    tools::powering_off();
    record(format_args!("exit {status}"));
    console::drain();
    // SAFETY: each write ends the machine, or does nothing.
    unsafe {
        Port::<u8>::new(EXIT_PORT).write(0);
        for port in POWER_PORTS {
            Port::<u16>::new(port).write(POWER_OFF);
        }
    }
    halt()
}

pub(crate) fn halt() -> ! {
    interrupts::disable();
    loop {
        hlt();
    }
}

/// Gives up during boot, before the program has run.
pub(crate) fn refuse(why: fmt::Arguments<'_>) -> ! {
    report!("stacklet: {why}");
    power_off(REFUSED)
}

pub(crate) fn out_of_memory() -> ! {
    refuse(format_args!("too little memory to boot: raise --mem"))
}
