//! `strtod` and its kin, correctly rounded.
//!
//! `core` converts the common case. `rustc_apfloat` does what `core` cannot: hexadecimal,
//! `long double`, and telling whether a tiny result was exact.

use crate::cursor::{Cursor, Input};
use crate::errno::{self, ERANGE};
use crate::string::array;
use alloc::borrow::Cow;
use core::arch::naked_asm;
use core::ffi::c_char;
use rustc_apfloat::ieee::{Double, Single, X87DoubleExtended};
use rustc_apfloat::{Float, Round, Status};

/// Consumes whatever could begin a number, and returns how many of those bytes are one.
pub fn measure(input: &mut impl Input) -> usize {
    let sign = usize::from(input.take_if(|byte| matches!(byte, b'+' | b'-')).is_some());
    let length = match input.peek().map(|byte| byte.to_ascii_lowercase()) {
        Some(b'i') => match take_word(input, b"infinity") {
            8 => 8,
            3.. => 3,
            _ => 0,
        },
        Some(b'n') if take_word(input, b"nan") == 3 => 3 + measure_nan_tag(input).unwrap_or(0),
        Some(b'n') => 0,
        _ => measure_finite(input),
    };
    if length == 0 { 0 } else { sign + length }
}

fn take_word(input: &mut impl Input, word: &[u8]) -> usize {
    word.iter()
        .take_while(|&&letter| input.take(letter))
        .count()
}

fn measure_nan_tag(input: &mut impl Input) -> Option<usize> {
    input.take(b'(').then_some(())?;
    let tag = input.take_while(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    input.take(b')').then_some(tag + 2)
}

fn measure_finite(input: &mut impl Input) -> usize {
    let zero = usize::from(input.take(b'0'));
    let hex = zero == 1 && input.take(b'x');
    let is_digit = |byte| char::from(byte).is_digit(if hex { 16 } else { 10 });
    let whole = input.take_while(is_digit);
    let point = input.take(b'.');
    let digits = whole + if point { input.take_while(is_digit) } else { 0 };
    if digits == 0 && (hex || zero == 0) {
        return zero;
    }
    let mantissa = zero + usize::from(hex) + usize::from(point) + digits;
    if !input.take(if hex { b'p' } else { b'e' }) {
        return mantissa;
    }
    let sign = usize::from(input.take_if(|byte| matches!(byte, b'+' | b'-')).is_some());
    match input.take_while(|byte| byte.is_ascii_digit()) {
        0 => mantissa,
        exponent => mantissa + 1 + sign + exponent,
    }
}

/// The bits of the number that `measure` accepted. Empty text is zero.
fn convert<F: Float>(text: &str) -> u128 {
    let mut unsigned = Cow::from(text.trim_start_matches(['+', '-']));
    let magnitude = match unsigned.as_bytes().first() {
        None => F::ZERO,
        Some(b'i' | b'I') => F::INFINITY,
        Some(b'n' | b'N') => F::NAN,
        Some(_) => {
            if unsigned.contains(['x', 'X']) && !unsigned.contains(['p', 'P']) {
                unsigned += "p0";
            }
            let parsed =
                F::from_str_r(&unsigned, Round::NearestTiesToEven).expect("the text was measured");
            if parsed
                .status
                .intersects(Status::OVERFLOW | Status::UNDERFLOW)
            {
                errno::set(ERANGE);
            }
            parsed.value
        }
    };
    if text.starts_with('-') {
        -magnitude
    } else {
        magnitude
    }
    .to_bits()
}

pub fn to_float(text: &str) -> f32 {
    let common = text.parse().ok().filter(|value: &f32| value.is_normal());
    common.unwrap_or_else(|| f32::from_bits(convert::<Single>(text) as u32))
}

pub fn to_double(text: &str) -> f64 {
    let common = text.parse().ok().filter(|value: &f64| value.is_normal());
    common.unwrap_or_else(|| f64::from_bits(convert::<Double>(text) as u64))
}

pub fn to_long_double(text: &str) -> u128 {
    convert::<X87DoubleExtended>(text)
}

type End<'a> = Option<&'a mut *const c_char>;

/// The number at the start of `text`.
unsafe fn token<'a>(text: *const c_char, end: End) -> &'a str {
    let mut cursor = Cursor::new(text);
    cursor.skip_space();
    let start = cursor.position();
    let length = measure(&mut cursor);
    if let Some(end) = end {
        *end = if length == 0 { text } else { start.add(length) };
    }
    // `measure` accepts only ASCII.
    str::from_utf8_unchecked(array(start, length))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn strtof(text: *const c_char, end: End) -> f32 {
    to_float(token(text, end))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn strtod(text: *const c_char, end: End) -> f64 {
    to_double(token(text, end))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn atof(text: *const c_char) -> f64 {
    to_double(token(text, None))
}

unsafe extern "C" fn long_double_bits(text: *const c_char, end: End) -> u128 {
    to_long_double(token(text, end))
}

/// Rust cannot return a value in `st0`.
#[unsafe(no_mangle)]
#[unsafe(naked)]
unsafe extern "C" fn strtold() {
    naked_asm!(
        ".cfi_startproc",
        "sub rsp, 24",
        ".cfi_adjust_cfa_offset 24",
        "call {}",
        "mov [rsp], rax",
        "mov [rsp + 8], rdx",
        "fld tbyte ptr [rsp]",
        "add rsp, 24",
        ".cfi_adjust_cfa_offset -24",
        "ret",
        ".cfi_endproc",
        sym long_double_bits,
    )
}
