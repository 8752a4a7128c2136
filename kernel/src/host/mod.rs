//! What lies outside the machine: QEMU, and the `stacklet` command if that started it.

pub(crate) mod console;
pub(crate) mod fw_cfg;
pub(crate) mod options;
pub(crate) mod statistics;
pub(crate) mod trace;

use core::fmt;

use x86_64::instructions::port::Port;
use x86_64::instructions::{hlt, interrupts};

use console::Channel;

/// QEMU's `isa-debug-exit`. It carries only seven bits, so the status goes in a record.
const EXIT_PORT: u16 = 0xf4;
/// ACPI's control register under QEMU's BIOS and under UEFI, and the value that turns the power off.
const POWER_PORTS: [u16; 2] = [0x604, 0xb004];
const POWER_OFF: u16 = 0x2000;

/// Sends the command one line: a word that says what it is, and its data.
pub(crate) fn record(line: fmt::Arguments<'_>) {
    crate::io::print_to(Channel::Records, line, "\n");
}

/// Reports to the command and ends QEMU. Interrupts are off, and the other CPUs have stopped.
pub(crate) fn power_off(status: u8) -> ! {
    trace::send();
    statistics::send();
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
