//! `struct tm`. Local time is UTC.

use crate::errno::{self, EOVERFLOW};
use core::ffi::{c_char, c_int, c_long};
use core::mem::MaybeUninit;
use core::ptr;

const DAY: i64 = 24 * 60 * 60;

/// `struct tm`
#[repr(C)]
pub struct Date {
    pub second: c_int,
    pub minute: c_int,
    pub hour: c_int,
    pub day: c_int,
    /// From 0.
    pub month: c_int,
    years_since_1900: c_int,
    /// From Sunday.
    pub weekday: c_int,
    /// From 0.
    pub day_of_year: c_int,
    is_summer_time: c_int,
    pub offset: c_long,
    pub zone: *const c_char,
}

/// Days from the start of 1970 to the start of a month, which may lie outside its year.
pub fn days_before(year: i64, month: i64) -> i64 {
    // Years that start in March have their leap day last.
    let since_march = month - 2;
    let (year, month) = (
        year + since_march.div_euclid(12),
        since_march.rem_euclid(12),
    );
    let leap_days = year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400);
    const MARCH_OF_YEAR_0: i64 = -719_468;
    MARCH_OF_YEAR_0 + 365 * year + leap_days + (153 * month + 2) / 5
}

impl Date {
    /// `None` if the year does not fit.
    pub fn at(time: i64) -> Option<Self> {
        let (days, seconds) = (time.div_euclid(DAY), time.rem_euclid(DAY) as c_int);
        // 400 years have 146,097 days, so this is at most one off.
        let guess = 1970 + (days * 400).div_euclid(146_097);
        let year = (guess - 1..=guess + 1).rfind(|&year| days_before(year, 0) <= days)?;
        let month = (0..12).rfind(|&month| days_before(year, month) <= days)?;
        Some(Self {
            second: seconds % 60,
            minute: seconds / 60 % 60,
            hour: seconds / 3600,
            day: (days - days_before(year, month) + 1) as c_int,
            month: month as c_int,
            years_since_1900: (year - 1900).try_into().ok()?,
            weekday: (days + 4).rem_euclid(7) as c_int,
            day_of_year: (days - days_before(year, 0)) as c_int,
            is_summer_time: 0,
            offset: 0,
            zone: c"GMT".as_ptr(),
        })
    }

    pub fn year(&self) -> i64 {
        1900 + i64::from(self.years_since_1900)
    }

    /// Seconds since 1970. Any field may be out of its range.
    pub fn time(&self) -> i64 {
        let days = days_before(self.year(), self.month.into()) + i64::from(self.day) - 1;
        days * DAY
            + i64::from(self.hour) * 3600
            + i64::from(self.minute) * 60
            + i64::from(self.second)
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn gmtime_r(time: &i64, result: *mut Date) -> *mut Date {
    let Some(date) = Date::at(*time) else {
        return errno::fail(EOVERFLOW, ptr::null_mut());
    };
    result.write(date);
    result
}
aliases!(localtime_r => gmtime_r);

#[unsafe(no_mangle)]
unsafe extern "C" fn gmtime(time: &i64) -> *mut Date {
    static mut RESULT: MaybeUninit<Date> = MaybeUninit::uninit();
    gmtime_r(time, (&raw mut RESULT).cast())
}
aliases!(localtime => gmtime);

#[unsafe(no_mangle)]
unsafe extern "C" fn mktime(date: *mut Date) -> i64 {
    let time = (*date).time();
    if gmtime_r(&time, date).is_null() {
        -1
    } else {
        time
    }
}
aliases!(timegm => mktime);

#[unsafe(no_mangle)]
extern "C" fn difftime(end: i64, start: i64) -> f64 {
    (i128::from(end) - i128::from(start)) as f64
}
