//! Reading text a byte at a time: from a stream, or from a C string such as a format.

use crate::ctype::is_space;
use core::ffi::c_char;

/// Text with one byte of look-ahead, which is all that a stream promises.
pub trait Input {
    fn peek(&mut self) -> Option<u8>;

    /// Consumes the byte that `peek` has just returned.
    fn advance(&mut self);

    fn take_if(&mut self, wanted: impl FnOnce(u8) -> bool) -> Option<u8> {
        let byte = self.peek().filter(|&byte| wanted(byte))?;
        self.advance();
        Some(byte)
    }

    /// Consumes `letter`, given in lower case, in either case.
    fn take(&mut self, letter: u8) -> bool {
        self.take_if(|byte| byte.to_ascii_lowercase() == letter)
            .is_some()
    }

    /// Consumes a run of wanted bytes, and counts them.
    fn take_while(&mut self, wanted: impl Fn(u8) -> bool) -> usize {
        core::iter::from_fn(|| self.take_if(&wanted)).count()
    }

    /// Consumes a sign, if there is one, and tells whether it was a minus.
    fn take_sign(&mut self) -> bool {
        self.take_if(|byte| matches!(byte, b'+' | b'-')) == Some(b'-')
    }

    fn skip_space(&mut self) {
        self.take_while(is_space);
    }
}

/// A position in a C string. It never measures the string, which may be far longer than the number.
#[derive(Clone)]
pub struct Cursor(*const c_char);

impl Cursor {
    /// `string` must be terminated, and outlive the cursor.
    pub unsafe fn new(string: *const c_char) -> Self {
        Self(string)
    }

    pub fn position(&self) -> *const c_char {
        self.0
    }

    pub fn next(&mut self) -> Option<u8> {
        self.take_if(|_| true)
    }

    /// Consumes exactly `byte`.
    pub fn eat(&mut self, byte: u8) -> bool {
        self.take_if(|found| found == byte).is_some()
    }

    /// Consumes decimal digits. Their value saturates.
    pub fn number(&mut self) -> Option<usize> {
        core::iter::from_fn(|| self.take_if(|byte| byte.is_ascii_digit()))
            .map(|digit| usize::from(digit - b'0'))
            .reduce(|value, digit| value.saturating_mul(10).saturating_add(digit))
    }

    /// Consumes the `3$` by which a format names its third argument.
    pub fn argument_number(&mut self) -> Option<usize> {
        let mut ahead = self.clone();
        let number = ahead
            .number()
            .filter(|&number| number > 0 && ahead.eat(b'$'))?;
        *self = ahead;
        Some(number)
    }

    /// Consumes a format's length modifier.
    pub fn length(&mut self) -> Length {
        match self.take_if(|byte| b"hlLqjzZt".contains(&byte)) {
            None => Length::Default,
            Some(b'h') if self.eat(b'h') => Length::Char,
            Some(b'h') => Length::Short,
            Some(b'l') if self.eat(b'l') => Length::LongLong,
            Some(b'L' | b'q') => Length::LongLong,
            Some(_) => Length::Long,
        }
    }
}

impl Input for Cursor {
    fn peek(&mut self) -> Option<u8> {
        // SAFETY: the cursor never passes the terminator.
        Some(unsafe { *self.0 } as u8).filter(|&byte| byte != 0)
    }

    fn advance(&mut self) {
        self.0 = self.0.wrapping_add(1);
    }
}

/// A length modifier of `printf` or `scanf`.
#[derive(Clone, Copy, PartialEq)]
pub enum Length {
    Char,
    Short,
    Default,
    /// Also `double` for `scanf`, and wide characters.
    Long,
    /// Also `long double`.
    LongLong,
}

impl Length {
    pub fn integer_bytes(self) -> usize {
        match self {
            Self::Char => 1,
            Self::Short => 2,
            Self::Default => 4,
            Self::Long | Self::LongLong => 8,
        }
    }

    /// `to` must point at an integer of this length.
    pub unsafe fn store(self, to: *mut u8, value: u64) {
        to.copy_from(value.to_le_bytes().as_ptr(), self.integer_bytes());
    }
}
