//! The serial port.
//!
//! Under the `stacklet` command it carries three channels, in order. After [`GREETING`], the byte
//! [`ESCAPE`] is followed by a channel's letter, or by itself to stand for itself. Without the
//! command, output and error are plain text, and records are dropped.

use spin::mutex::SpinMutex;
use uart_16550::backend::PioBackend;
use uart_16550::spec::registers::LSR;
use uart_16550::{Config, Uart16550};

use super::fw_cfg;
use crate::arch::system;

const COM1: u16 = 0x3f8;
const ESCAPE: u8 = 0xff;
/// Tells the kernel's first byte from the firmware's last.
const GREETING: &[u8] = b"\xffstacklet\n";

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Channel {
    Output = b'o',
    Error = b'e',
    Records = b'r',
}

struct Console {
    uart: Uart16550<PioBackend>,
    /// The channel in use, or `None` for plain text.
    channel: Option<Channel>,
}

static CONSOLE: SpinMutex<Option<Console>> = SpinMutex::new(None);

pub(crate) fn init() {
    // SAFETY: nothing else drives this port.
    let Ok(mut uart) = (unsafe { Uart16550::new_port(COM1) }) else {
        return;
    };
    if uart.init(Config::default()).is_err() {
        return;
    }
    let channel = fw_cfg::find(fw_cfg::OPTIONS).map(|_| Channel::Output);
    if channel.is_some() {
        uart.send_bytes_exact(GREETING);
    }
    *CONSOLE.lock() = Some(Console { uart, channel });
}

pub(crate) fn write(channel: Channel, bytes: &[u8]) {
    system::call(|| {
        if let Some(console) = CONSOLE.lock().as_mut() {
            console.write(channel, bytes);
        }
    });
}

/// Whether the command is listening, and so whether records reach anyone.
pub(crate) fn has_command() -> bool {
    system::call(|| {
        CONSOLE
            .lock()
            .as_ref()
            .is_some_and(|it| it.channel.is_some())
    })
}

impl Console {
    fn write(&mut self, channel: Channel, bytes: &[u8]) {
        let Some(current) = &mut self.channel else {
            if channel != Channel::Records {
                self.uart.send_bytes_exact(bytes);
            }
            return;
        };
        if core::mem::replace(current, channel) != channel {
            self.uart.send_bytes_exact(&[ESCAPE, channel as u8]);
        }
        for run in bytes.split_inclusive(|&byte| byte == ESCAPE) {
            self.uart.send_bytes_exact(run);
            if run.ends_with(&[ESCAPE]) {
                self.uart.send_bytes_exact(&[ESCAPE]);
            }
        }
    }
}

/// Waits until the last byte has left, which takes a while if the reader is slow.
pub(crate) fn drain() {
    if let Some(console) = CONSOLE.lock().as_mut() {
        while !console.uart.lsr().contains(LSR::TRANSMITTER_EMPTY) {
            core::hint::spin_loop();
        }
    }
}

/// Breaks the lock, for the last words of a kernel whose other CPUs are halting.
pub(crate) fn seize() {
    // SAFETY: whoever holds it will never go on. At worst some text is mixed up.
    unsafe { CONSOLE.force_unlock() }
}
