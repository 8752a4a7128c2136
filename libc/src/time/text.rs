//! `strftime`, `asctime` and `ctime`.

use super::calendar::{Date, days_before};
use crate::bounded::{Bounded, to_c_string};
use crate::errno::{self, EOVERFLOW};
use crate::string::bytes;
use core::ffi::{c_char, c_int};
use core::fmt::{self, Write};
use core::ptr;

const WEEKDAYS: [&str; 7] = [
    "Sunday",
    "Monday",
    "Tuesday",
    "Wednesday",
    "Thursday",
    "Friday",
    "Saturday",
];
const MONTHS: [&str; 12] = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];

fn name(names: &[&'static str], index: c_int) -> &'static str {
    names.get(index as usize).unwrap_or(&"?")
}

/// The ISO 8601 year and week: those of this week's Thursday.
fn iso_week(date: &Date) -> (i64, i64) {
    let thursday = days_before(date.year(), 0) + i64::from(date.day_of_year) + 3
        - (i64::from(date.weekday) + 6) % 7;
    let years = date.year() - 1..=date.year() + 1;
    let year = years
        .rev()
        .find(|&year| days_before(year, 0) <= thursday)
        .unwrap_or(date.year());
    (year, (thursday - days_before(year, 0)) / 7 + 1)
}

/// The value, width and padding flag of a conversion that gives a number.
fn number(date: &Date, conversion: u8) -> Option<(i64, usize, u8)> {
    let [hour, day, weekday] = [date.hour, date.day_of_year, date.weekday].map(i64::from);
    let since_monday = (weekday + 6) % 7;
    let (value, width) = match conversion {
        b'C' => (date.year().div_euclid(100), 2),
        b'd' | b'e' => (date.day.into(), 2),
        b'G' => (iso_week(date).0, 1),
        b'g' => (iso_week(date).0.rem_euclid(100), 2),
        b'H' | b'k' => (hour, 2),
        b'I' | b'l' => ((hour + 11) % 12 + 1, 2),
        b'j' => (day + 1, 3),
        b'M' => (date.minute.into(), 2),
        b'm' => (i64::from(date.month) + 1, 2),
        b'S' => (date.second.into(), 2),
        b's' => (date.time(), 1),
        b'U' => ((day + 7 - weekday) / 7, 2),
        b'u' => (since_monday + 1, 1),
        b'V' => (iso_week(date).1, 2),
        b'W' => ((day + 7 - since_monday) / 7, 2),
        b'w' => (weekday, 1),
        b'Y' => (date.year(), 1),
        b'y' => (date.year().rem_euclid(100), 2),
        _ => return None,
    };
    Some((
        value,
        width,
        if b"ekl".contains(&conversion) {
            b'_'
        } else {
            b'0'
        },
    ))
}

unsafe fn expand(out: &mut Bounded, mut format: &[u8], date: &Date) -> fmt::Result {
    loop {
        let (flag, conversion, rest) = match *format {
            [] => return Ok(()),
            [b'%', flag @ (b'-' | b'_' | b'0'), conversion, ref rest @ ..] => {
                (Some(flag), conversion, rest)
            }
            [b'%', b'E' | b'O', conversion, ref rest @ ..] | [b'%', conversion, ref rest @ ..] => {
                (None, conversion, rest)
            }
            [byte, ref rest @ ..] => {
                out.put(&[byte]);
                format = rest;
                continue;
            }
        };
        match conversion {
            b'A' => out.write_str(name(&WEEKDAYS, date.weekday))?,
            b'a' => write!(out, "{:.3}", name(&WEEKDAYS, date.weekday))?,
            b'B' => out.write_str(name(&MONTHS, date.month))?,
            b'b' | b'h' => write!(out, "{:.3}", name(&MONTHS, date.month))?,
            b'c' => expand(out, b"%a %b %e %T %Y", date)?,
            b'D' | b'x' => expand(out, b"%m/%d/%y", date)?,
            b'F' => expand(out, b"%Y-%m-%d", date)?,
            b'R' => expand(out, b"%H:%M", date)?,
            b'r' => expand(out, b"%I:%M:%S %p", date)?,
            b'T' | b'X' => expand(out, b"%H:%M:%S", date)?,
            b'p' => out.put(if date.hour < 12 { b"AM" } else { b"PM" }),
            b'P' => out.put(if date.hour < 12 { b"am" } else { b"pm" }),
            b'Z' => out.put(if date.zone.is_null() {
                b"UTC"
            } else {
                bytes(date.zone)
            }),
            b'z' => write!(
                out,
                "{:+05}",
                date.offset / 3600 * 100 + date.offset / 60 % 60
            )?,
            b'n' => out.put(b"\n"),
            b't' => out.put(b"\t"),
            b'%' => out.put(b"%"),
            _ => match number(date, conversion)
                .map(|(value, width, usual)| (value, width, flag.unwrap_or(usual)))
            {
                Some((value, width, b'0')) => write!(out, "{value:0width$}")?,
                Some((value, width, b'_')) => write!(out, "{value:width$}")?,
                Some((value, ..)) => write!(out, "{value}")?,
                None => out.put(&format[..format.len() - rest.len()]),
            },
        }
        format = rest;
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn strftime(
    buffer: *mut c_char,
    size: usize,
    format: *const c_char,
    date: &Date,
) -> usize {
    let mut out = Bounded::new(buffer, size);
    if expand(&mut out, bytes(format), date).is_err() || out.room() == 0 {
        return 0;
    }
    let length = size - out.room();
    out.put(b"\0");
    length
}

/// What C says that `asctime` needs, for a year of four digits.
type Line = [u8; 26];

static mut LINE: Line = [0; _];

#[unsafe(no_mangle)]
unsafe extern "C" fn asctime_r(date: &Date, line: *mut Line) -> *const c_char {
    if !(-999..=9999).contains(&date.year()) {
        return errno::fail(EOVERFLOW, ptr::null());
    }
    let Date {
        day,
        hour,
        minute,
        second,
        ..
    } = date;
    let (weekday, month, year) = (
        name(&WEEKDAYS, date.weekday),
        name(&MONTHS, date.month),
        date.year(),
    );
    to_c_string(
        &mut *line,
        format_args!("{weekday:.3} {month:.3}{day:3} {hour:02}:{minute:02}:{second:02} {year}\n"),
    )
    .as_ptr()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn asctime(date: &Date) -> *const c_char {
    asctime_r(date, &raw mut LINE)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn ctime_r(time: &i64, line: *mut Line) -> *const c_char {
    Date::at(*time).map_or_else(
        || errno::fail(EOVERFLOW, ptr::null()),
        |date| asctime_r(&date, line),
    )
}

#[unsafe(no_mangle)]
unsafe extern "C" fn ctime(time: &i64) -> *const c_char {
    ctime_r(time, &raw mut LINE)
}
