//! Walks a format, and prints everything but floating-point numbers.

use super::float;
use super::spec::{Arguments, Spec};
use crate::cursor::{Cursor, Input, Length};
use crate::entry::VaList;
use crate::errno::{self, EILSEQ, EOVERFLOW};
use crate::string::{array, bytes_within};
use core::ffi::{c_char, c_int};

/// Counts what it passes on.
pub struct Output<'a> {
    sink: &'a mut dyn FnMut(&[u8]),
    count: usize,
}

impl Output<'_> {
    pub fn put(&mut self, bytes: &[u8]) {
        if !bytes.is_empty() {
            self.count += bytes.len();
            (self.sink)(bytes);
        }
    }

    pub fn repeat(&mut self, byte: u8, mut count: usize) {
        let run = [byte; 32];
        while count > 0 {
            let step = count.min(run.len());
            self.put(&run[..step]);
            count -= step;
        }
    }

    /// Prints the prefixes and a body of `length` bytes, padded to the width. Zeros go between them.
    pub fn field(
        &mut self,
        spec: &Spec,
        prefixes: [&[u8]; 2],
        length: usize,
        body: &mut dyn FnMut(&mut Self),
    ) {
        let padding = spec
            .width
            .saturating_sub(prefixes[0].len() + prefixes[1].len() + length);
        let (before, zeros, after) = match (spec.flags.left, spec.flags.zero) {
            (true, _) => (0, 0, padding),
            (false, true) => (0, padding, 0),
            (false, false) => (padding, 0, 0),
        };
        self.repeat(b' ', before);
        self.put(prefixes[0]);
        self.put(prefixes[1]);
        self.repeat(b'0', zeros);
        body(self);
        self.repeat(b' ', after);
    }

    pub fn text(&mut self, spec: &mut Spec, sign: &[u8], text: &[u8]) {
        spec.flags.zero = false;
        self.field(spec, [sign, b""], text.len(), &mut |output| {
            output.put(text)
        });
    }

    fn integer(&mut self, spec: &mut Spec, sign: &[u8], magnitude: u64) {
        let (base, prefix): (u64, &[u8]) = match spec.conversion {
            b'x' | b'p' => (16, b"0x"),
            b'X' => (16, b"0X"),
            b'b' => (2, b"0b"),
            b'B' => (2, b"0B"),
            b'o' => (8, b""),
            _ => (10, b""),
        };
        let buffer = &mut [0; 64];
        let digits = digits(buffer, magnitude, base, spec.conversion == b'X');
        let prefix = if spec.flags.alternate && magnitude != 0 {
            prefix
        } else {
            b""
        };
        let octal_zero = usize::from(spec.flags.alternate && base == 8);
        let zeros = spec
            .precision
            .unwrap_or(1)
            .saturating_sub(digits.len())
            .max(octal_zero);
        spec.flags.zero &= spec.precision.is_none();
        self.field(spec, [sign, prefix], zeros + digits.len(), &mut |output| {
            output.repeat(b'0', zeros);
            output.put(digits);
        });
    }

    /// The "C" locale can encode only ASCII.
    fn wide_text(&mut self, spec: &mut Spec, text: &[u32]) -> Result<(), c_int> {
        if text.iter().any(|&character| character > 0x7f) {
            return Err(EILSEQ);
        }
        spec.flags.zero = false;
        self.field(spec, [b""; 2], text.len(), &mut |output| {
            text.iter()
                .for_each(|&character| output.put(&[character as u8]));
        });
        Ok(())
    }

    /// `source` is the specification as written, which stands for itself if it is unknown.
    unsafe fn convert(&mut self, spec: &mut Spec, source: &[u8]) -> Result<(), c_int> {
        let word = spec.value as u64;
        let unused_bits = 64 - 8 * spec.length.integer_bytes();
        let limit = spec.precision.unwrap_or(usize::MAX);
        let wide = spec.length == Length::Long;
        match spec.conversion {
            b'd' | b'i' => {
                let value = (word << unused_bits) as i64 >> unused_bits;
                self.integer(spec, spec.sign(value < 0), value.unsigned_abs());
            }
            b'u' | b'o' | b'x' | b'X' | b'b' | b'B' => {
                self.integer(spec, b"", word << unused_bits >> unused_bits)
            }
            b'p' if word == 0 => self.text(spec, b"", b"(nil)"),
            b'p' => {
                spec.flags.alternate = true;
                self.integer(spec, spec.sign(false), word);
            }
            b'a' | b'e' | b'f' | b'g' | b'A' | b'E' | b'F' | b'G' => float::print(self, spec),
            b'c' if wide => self.wide_text(spec, &[word as u32])?,
            b'c' => self.text(spec, b"", &[word as u8]),
            b's' if word == 0 => self.text(spec, b"", if limit >= 6 { b"(null)" } else { b"" }),
            b's' if wide => {
                let start = word as *const u32;
                let length = (0..limit)
                    .find(|&index| *start.add(index) == 0)
                    .unwrap_or(limit);
                self.wide_text(spec, core::slice::from_raw_parts(start, length))?;
            }
            b's' => self.text(spec, b"", bytes_within(word as *const c_char, limit)),
            b'm' => self.text(
                spec,
                b"",
                bytes_within(errno::message(errno::get(), &mut [0; _]).as_ptr(), limit),
            ),
            b'n' => spec.length.store(word as *mut u8, self.count as u64),
            b'%' => self.put(b"%"),
            _ => self.put(source),
        }
        Ok(())
    }
}

/// The digits of `value`, at the end of `buffer`. Zero has none.
pub fn digits(buffer: &mut [u8], mut value: u64, base: u64, upper: bool) -> &[u8] {
    let alphabet = if upper {
        b"0123456789ABCDEF"
    } else {
        b"0123456789abcdef"
    };
    let mut start = buffer.len();
    while value != 0 {
        start -= 1;
        buffer[start] = alphabet[(value % base) as usize];
        value /= base;
    }
    &buffer[start..]
}

/// Passes the formatted text to `sink` in pieces. Returns its length, or -1 with `errno` set.
pub unsafe fn format(
    format: *const c_char,
    list: &mut VaList,
    sink: &mut dyn FnMut(&[u8]),
) -> c_int {
    let mut output = Output { sink, count: 0 };
    let mut arguments = Arguments { format, list };
    let mut cursor = Cursor::new(format);
    loop {
        let literal = cursor.position();
        output.put(array(literal, cursor.take_while(|byte| byte != b'%')));
        let start = cursor.position();
        if !cursor.eat(b'%') {
            return output
                .count
                .try_into()
                .unwrap_or_else(|_| errno::fail(EOVERFLOW, -1));
        }
        let printed = arguments.next_spec(&mut cursor).and_then(|mut spec| {
            output.convert(
                &mut spec,
                array(start, cursor.position().offset_from_unsigned(start)),
            )
        });
        if let Err(code) = printed {
            return errno::fail(code, -1);
        }
    }
}
