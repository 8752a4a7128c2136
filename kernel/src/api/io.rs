//! Standard input, output and error.

use alloc::vec::Vec;
use core::fmt;
use core::mem::MaybeUninit;
use core::ops::Range;

use crate::machine::console::{self, Channel};
use crate::machine::fw_cfg;
use crate::memory::guarded;
use crate::records::system;

/// Writes to standard output, unbuffered, and in one piece among threads.
pub fn write_stdout(bytes: &[u8]) {
    write(Channel::Output, bytes);
}

/// Writes to standard error, unbuffered, and in one piece among threads.
pub fn write_stderr(bytes: &[u8]) {
    write(Channel::Error, bytes);
}

/// Reads the next bytes of standard input, and returns how many. That is 0 at its end.
pub fn read_stdin(buffer: &mut [u8]) -> usize {
    touch(&buffer[..buffer.len().min(fw_cfg::CHUNK)]);
    system::call(|| fw_cfg::read_input(buffer))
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

fn write(channel: Channel, bytes: &[u8]) {
    touch(bytes);
    system::call(|| console::write(channel, bytes));
}

/// A buffer on a guarded segment may have no pages yet. If there is no memory for them, that is an
/// overflow here, but would stop the kernel in a driver.
fn touch(bytes: &[u8]) {
    let Range { start, end } = bytes.as_ptr_range();
    if !guarded::holds(start as usize..end as usize) {
        return;
    }
    for byte in bytes.iter().step_by(4096).chain(bytes.last()) {
        // SAFETY: it is a valid reference, and the byte need not be initialised.
        unsafe {
            core::ptr::from_ref(byte)
                .cast::<MaybeUninit<u8>>()
                .read_volatile()
        };
    }
}

fn print(channel: Channel, text: fmt::Arguments<'_>, end: &str) {
    console::format(text, end, |bytes| write(channel, bytes));
}

#[doc(hidden)]
pub fn _print(text: fmt::Arguments<'_>, end: &str) {
    print(Channel::Output, text, end);
}

#[doc(hidden)]
pub fn _eprint(text: fmt::Arguments<'_>, end: &str) {
    print(Channel::Error, text, end);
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
