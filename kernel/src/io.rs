//! Standard input, output and error.

use alloc::vec::Vec;
use core::fmt::{self, Write};

use crate::host::console::{self, Channel};
use crate::host::fw_cfg;

/// Writes to standard output, unbuffered, and in one piece among threads.
pub fn write_stdout(bytes: &[u8]) {
    console::write(Channel::Output, bytes);
}

/// Writes to standard error, unbuffered, and in one piece among threads.
pub fn write_stderr(bytes: &[u8]) {
    console::write(Channel::Error, bytes);
}

/// Reads the next bytes of standard input, and returns how many. That is 0 at its end.
pub fn read_stdin(buffer: &mut [u8]) -> usize {
    fw_cfg::read_input(buffer)
}

/// Reads the rest of standard input.
pub fn read_stdin_to_end() -> Vec<u8> {
    let mut input = alloc::vec![0; fw_cfg::input_left()];
    let mut filled = 0;
    while let count @ 1.. = read_stdin(&mut input[filled..]) {
        filled += count;
    }
    input.truncate(filled);
    input
}

/// Formatting runs the program's code, so it cannot hold the console. It collects text here.
struct Buffered {
    channel: Channel,
    buffer: [u8; 512],
    len: usize,
}

impl Buffered {
    fn flush(&mut self) {
        console::write(self.channel, &self.buffer[..self.len]);
        self.len = 0;
    }
}

impl Write for Buffered {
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

#[inline(never)]
pub(crate) fn print_to(channel: Channel, text: fmt::Arguments<'_>, end: &str) {
    let mut buffered = Buffered {
        channel,
        buffer: [0; _],
        len: 0,
    };
    // Only a `Display` of the program's can fail, and what it wrote before that is still shown.
    let _ = buffered.write_fmt(text);
    let _ = buffered.write_str(end);
    buffered.flush();
}

#[doc(hidden)]
pub fn _print(text: fmt::Arguments<'_>, end: &str) {
    print_to(Channel::Output, text, end);
}

#[doc(hidden)]
pub fn _eprint(text: fmt::Arguments<'_>, end: &str) {
    print_to(Channel::Error, text, end);
}

/// Prints to standard output. Up to 512 bytes come out in one piece among threads.
#[macro_export]
macro_rules! print {
    ($($format:tt)*) => { $crate::io::_print(::core::format_args!($($format)*), "") };
}

/// Like [`print!`], with a newline.
#[macro_export]
macro_rules! println {
    () => { $crate::print!("\n") };
    ($($format:tt)*) => { $crate::io::_print(::core::format_args!($($format)*), "\n") };
}

/// Like [`print!`], to standard error.
#[macro_export]
macro_rules! eprint {
    ($($format:tt)*) => { $crate::io::_eprint(::core::format_args!($($format)*), "") };
}

/// Like [`println!`], to standard error.
#[macro_export]
macro_rules! eprintln {
    () => { $crate::eprint!("\n") };
    ($($format:tt)*) => { $crate::io::_eprint(::core::format_args!($($format)*), "\n") };
}
