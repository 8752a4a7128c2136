//! The serial port.
//!
//! Under the `stacklet` command it carries three channels, in order. After [`GREETING`], the byte
//! [`ESCAPE`] is followed by a channel's letter, or by itself to stand for itself. Without the
//! command, output and error are plain text, and records are dropped.

use core::fmt::{self, Write};

use spin::mutex::SpinMutex;
use uart_16550::backend::PioBackend;
use uart_16550::spec::registers::LSR;
use uart_16550::{BaudRate, Config, Uart16550};

use super::fw_cfg;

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
    // At the default of 9,600 baud, one line would keep interrupts off for 80 ms. QEMU ignores it.
    let config = Config {
        baud_rate: BaudRate::Baud115200,
        ..Config::default()
    };
    if uart.init(config).is_err() {
        return;
    }
    let channel = fw_cfg::find(fw_cfg::OPTIONS).map(|_| Channel::Output);
    if channel.is_some() {
        uart.send_bytes_exact(GREETING);
    }
    *CONSOLE.lock() = Some(Console { uart, channel });
}

pub(crate) fn write(channel: Channel, bytes: &[u8]) {
    if let Some(console) = CONSOLE.lock().as_mut() {
        console.write(channel, bytes);
    }
}

/// Whether the command is listening, and so whether records reach anyone.
pub(crate) fn has_command() -> bool {
    let console = CONSOLE.lock();
    console.as_ref().is_some_and(|it| it.channel.is_some())
}

/// Formats `text` and `end`, and hands them to `write` in pieces of up to 512 bytes.
///
/// A `Display` of the program's may print, block or overflow, so the console cannot stay locked
/// while it runs. Collecting the text first still keeps a short line in one piece.
#[inline(never)]
pub(crate) fn format(text: fmt::Arguments<'_>, end: &str, write: impl Fn(&[u8])) {
    let mut buffered = Buffered {
        write,
        buffer: [0; _],
        len: 0,
    };
    // Only such a `Display` can fail, and what it wrote before that is still shown.
    let _ = buffered.write_fmt(text);
    let _ = buffered.write_str(end);
    buffered.flush();
}

/// Prints the kernel's own text.
pub(crate) fn print(channel: Channel, text: fmt::Arguments<'_>, end: &str) {
    format(text, end, |bytes| write(channel, bytes));
}

/// The kernel's `eprintln!`, for use on the system stack.
macro_rules! report {
    ($($format:tt)*) => {{
        use $crate::machine::console::{Channel, print};
        print(Channel::Error, format_args!($($format)*), "\n")
    }};
}
pub(crate) use report;

struct Buffered<W> {
    write: W,
    buffer: [u8; 512],
    len: usize,
}

impl<W: Fn(&[u8])> Buffered<W> {
    fn flush(&mut self) {
        (self.write)(&self.buffer[..self.len]);
        self.len = 0;
    }
}

impl<W: Fn(&[u8])> Write for Buffered<W> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for chunk in text.as_bytes().chunks(self.buffer.len()) {
            if self.len + chunk.len() > self.buffer.len() {
                self.flush();
            }
            self.buffer[self.len..][..chunk.len()].copy_from_slice(chunk);
            self.len += chunk.len();
        }
        Ok(())
    }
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

/// Breaks the lock. A CPU that was halted while it printed would otherwise keep a failing kernel
/// from saying why it failed.
pub(crate) fn seize() {
    // SAFETY: whoever holds it will never go on. At worst some text is mixed up.
    unsafe { CONSOLE.force_unlock() }
}
