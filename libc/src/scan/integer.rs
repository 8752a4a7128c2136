//! `strtol` and its kin.

use crate::cursor::{Cursor, Input};
use crate::errno::{self, EINVAL, ERANGE};
use core::ffi::{c_char, c_int};

pub struct Integer {
    negative: bool,
    /// `None` if it needs more than 64 bits.
    magnitude: Option<u64>,
    /// The text was `0x` or `0b` with no digit after it, so the letter is no part of the number.
    bare_prefix: bool,
}

impl Integer {
    /// Reads a number in `base`; 0 goes by the prefix. Only C23 knows the prefix `0b`.
    pub fn read(input: &mut impl Input, mut base: u32, c23: bool) -> Option<Self> {
        let negative = input.take_sign();
        let zero = input.take(b'0');
        let mut bare_prefix = false;
        if zero && matches!(base, 0 | 16) && input.take(b'x') {
            (base, bare_prefix) = (16, true);
        } else if zero && c23 && matches!(base, 0 | 2) && input.take(b'b') {
            (base, bare_prefix) = (2, true);
        } else if base == 0 {
            base = if zero { 8 } else { 10 };
        }
        let mut number = Self {
            negative,
            magnitude: Some(0),
            bare_prefix,
        };
        let mut any = zero;
        while let Some(digit) = input
            .peek()
            .and_then(|byte| char::from(byte).to_digit(base))
        {
            input.advance();
            number.magnitude = number
                .magnitude
                .and_then(|value| value.checked_mul(base.into())?.checked_add(digit.into()));
            number.bare_prefix = false;
            any = true;
        }
        any.then_some(number)
    }

    pub fn signed(&self) -> i64 {
        let (sign, extreme) = if self.negative {
            (-1, i64::MIN)
        } else {
            (1, i64::MAX)
        };
        self.magnitude
            .and_then(|magnitude| i64::try_from(sign * i128::from(magnitude)).ok())
            .unwrap_or_else(|| errno::fail(ERANGE, extreme))
    }

    pub fn unsigned(&self) -> u64 {
        match self.magnitude {
            Some(magnitude) if self.negative => magnitude.wrapping_neg(),
            Some(magnitude) => magnitude,
            None => errno::fail(ERANGE, u64::MAX),
        }
    }
}

type End<'a> = Option<&'a mut *const c_char>;

unsafe fn parse(text: *const c_char, end: End, base: c_int, c23: bool) -> Option<Integer> {
    if !matches!(base, 0 | 2..=36) {
        return errno::fail(EINVAL, None);
    }
    let mut cursor = Cursor::new(text);
    cursor.skip_space();
    let number = Integer::read(&mut cursor, base as u32, c23);
    if let Some(end) = end {
        *end = number.as_ref().map_or(text, |number| {
            cursor.position().sub(number.bare_prefix.into())
        });
    }
    number
}

unsafe extern "C" fn signed<const C23: bool>(text: *const c_char, end: End, base: c_int) -> i64 {
    parse(text, end, base, C23).map_or(0, |number| number.signed())
}
aliases!(strtol, strtoll, strtoimax => signed::<false>);
aliases!(__isoc23_strtol, __isoc23_strtoll, __isoc23_strtoimax => signed::<true>);

unsafe extern "C" fn unsigned<const C23: bool>(text: *const c_char, end: End, base: c_int) -> u64 {
    parse(text, end, base, C23).map_or(0, |number| number.unsigned())
}
aliases!(strtoul, strtoull, strtoumax => unsigned::<false>);
aliases!(__isoc23_strtoul, __isoc23_strtoull, __isoc23_strtoumax => unsigned::<true>);

unsafe extern "C" fn decimal(text: *const c_char) -> i64 {
    signed::<false>(text, None, 10)
}
aliases!(atoi, atol, atoll => decimal);
