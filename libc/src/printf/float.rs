//! `%a`, `%e`, `%f` and `%g`, exact at any precision.

use super::decimal::{DOUBLE_LIMBS, Decimal, LONG_DOUBLE_LIMBS};
use super::format::{Output, digits};
use super::spec::Spec;
use crate::cursor::Length;
use crate::fenv::Rounding;

enum Magnitude {
    /// `mantissa * 2^exponent`
    Finite {
        mantissa: u64,
        exponent: i32,
    },
    Infinite,
    NotANumber,
}

/// Splits an IEEE number into its sign and magnitude. An x87 one stores its leading bit too.
fn decode(bits: u128, extended: bool) -> (bool, Magnitude) {
    let (fraction_bits, stored_bits, exponent_bits) =
        if extended { (63, 64, 15) } else { (52, 52, 11) };
    let all_ones = (1 << exponent_bits) - 1;
    let biased = (bits >> stored_bits) as i32 & all_ones;
    let fraction = bits as u64 % (1 << fraction_bits);
    let magnitude = match fraction {
        0 if biased == all_ones => Magnitude::Infinite,
        _ if biased == all_ones => Magnitude::NotANumber,
        _ => Magnitude::Finite {
            mantissa: fraction | (u64::from(biased != 0) << fraction_bits),
            exponent: biased.max(1) - all_ones / 2 - fraction_bits,
        },
    };
    (bits >> (stored_bits + exponent_bits) != 0, magnitude)
}

pub fn print(output: &mut Output, spec: &mut Spec) {
    let extended = spec.length == Length::LongLong;
    let (negative, magnitude) = decode(spec.value, extended);
    let sign = spec.sign(negative);
    let upper = spec.conversion.is_ascii_uppercase();
    match magnitude {
        Magnitude::Infinite => output.text(spec, sign, if upper { b"INF" } else { b"inf" }),
        Magnitude::NotANumber => output.text(spec, sign, if upper { b"NAN" } else { b"nan" }),
        Magnitude::Finite { mantissa, exponent } => match spec.conversion {
            b'a' | b'A' => hexadecimal(output, spec, sign, mantissa, exponent),
            _ if extended => expand::<LONG_DOUBLE_LIMBS>(output, spec, sign, mantissa, exponent),
            _ => expand::<DOUBLE_LIMBS>(output, spec, sign, mantissa, exponent),
        },
    }
}

/// Whether the thread's rounding mode takes an inexact magnitude up, if it is a directed one.
fn raises(sign: &[u8]) -> Option<bool> {
    Rounding::current().raises_magnitude(sign == b"-")
}

/// Not inlined, so that only a `long double` needs its 5 kB frame.
#[inline(never)]
fn expand<const LIMBS: usize>(
    output: &mut Output,
    spec: &Spec,
    sign: &[u8],
    mantissa: u64,
    exponent: i32,
) {
    decimal(
        output,
        spec,
        sign,
        Decimal::new(mantissa, exponent, &mut [0; LIMBS]),
    );
}

fn decimal(output: &mut Output, spec: &Spec, sign: &[u8], mut number: Decimal) {
    let precision = spec.precision.unwrap_or(6) as i64;
    let style = spec.conversion.to_ascii_lowercase();
    let after_first = if style == b'g' {
        (precision - 1).max(0)
    } else {
        precision
    };
    let last_kept = if style == b'f' {
        -precision
    } else {
        number.highest() - after_first
    };
    number.round(last_kept, raises(sign));

    // Rounding may have added a digit in front.
    let highest = number.highest();
    let scientific = style == b'e' || (style == b'g' && !(-4..=after_first).contains(&highest));
    let (first, units) = if scientific {
        (highest, highest)
    } else {
        (highest.max(0), 0)
    };
    let last = match style {
        b'f' => -precision,
        b'g' if !spec.flags.alternate => number.lowest().min(units),
        _ => highest - after_first,
    };
    let point = last < units || spec.flags.alternate;
    let letter = if spec.conversion.is_ascii_uppercase() {
        b'E'
    } else {
        b'e'
    };
    let buffer = &mut [b'0'; _];
    let suffix = if scientific {
        exponent_suffix(buffer, letter, highest, 2)
    } else {
        b""
    };

    let length = (first - last + 1) as usize + usize::from(point) + suffix.len();
    output.field(spec, [sign, b""], length, &mut |output| {
        for power in (last..=first).rev() {
            output.put(&[b'0' + number.digit(power)]);
            if point && power == units {
                output.put(b".");
            }
        }
        output.put(suffix);
    });
}

/// As in glibc, the digit before the point holds one bit of a `double` and four of a `long double`.
fn hexadecimal(output: &mut Output, spec: &Spec, sign: &[u8], mut mantissa: u64, exponent: i32) {
    let stored: usize = if spec.length == Length::LongLong {
        15
    } else {
        13
    };
    let mut exponent = if mantissa == 0 {
        0
    } else {
        i64::from(exponent) + 4 * stored as i64
    };
    let needed = stored.saturating_sub(mantissa.trailing_zeros() as usize / 4);
    let precision = spec.precision.unwrap_or(needed);
    let kept = precision.min(stored);

    let unit = 1 << (4 * (stored - kept));
    let twice_dropped = 2 * (mantissa % unit);
    mantissa /= unit;
    mantissa += u64::from(match raises(sign) {
        Some(raises) => raises && twice_dropped > 0,
        None => twice_dropped > unit || (twice_dropped == unit && mantissa % 2 == 1),
    });
    if mantissa >> (4 * kept) > 0xf {
        mantissa >>= 4;
        exponent += 4;
    }

    let upper = spec.conversion == b'A';
    let mut text = [b'0'; 16];
    digits(&mut text[..=kept], mantissa, 16, upper);
    let point: &[u8] = if precision > 0 || spec.flags.alternate {
        b"."
    } else {
        b""
    };
    let buffer = &mut [b'0'; _];
    let suffix = exponent_suffix(buffer, if upper { b'P' } else { b'p' }, exponent, 1);
    let length = 1 + point.len() + precision + suffix.len();
    output.field(
        spec,
        [sign, if upper { b"0X" } else { b"0x" }],
        length,
        &mut |output| {
            output.put(&text[..1]);
            output.put(point);
            output.put(&text[1..=kept]);
            output.repeat(b'0', precision - kept);
            output.put(suffix);
        },
    );
}

/// Text such as `e+05`. `buffer` is full of zero digits.
fn exponent_suffix(buffer: &mut [u8; 8], letter: u8, exponent: i64, least_digits: usize) -> &[u8] {
    let count = digits(buffer, exponent.unsigned_abs(), 10, false)
        .len()
        .max(least_digits);
    let start = buffer.len() - count - 2;
    buffer[start] = letter;
    buffer[start + 1] = if exponent < 0 { b'-' } else { b'+' };
    &buffer[start..]
}
