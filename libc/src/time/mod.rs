//! Clocks and sleeping.

mod calendar;
mod text;

use crate::errno::{self, EINVAL};
use core::ffi::{c_int, c_long, c_uint};
use core::time::Duration;
use stacklet_kernel::thread;
use stacklet_kernel::time::{self, Instant};

/// `struct timespec`, or `struct timeval` with microseconds as the fraction.
#[repr(C)]
pub struct Time {
    seconds: i64,
    fraction: c_long,
}

impl Time {
    fn new(time: Duration) -> Self {
        Self {
            seconds: time.as_secs() as i64,
            fraction: time.subsec_nanos().into(),
        }
    }

    /// A negative time counts as zero.
    fn duration(&self) -> Result<Duration, c_int> {
        let nanoseconds = u32::try_from(self.fraction)
            .ok()
            .filter(|&count| count < 1_000_000_000)
            .ok_or(EINVAL)?;
        Ok(self.seconds.try_into().map_or(Duration::ZERO, |seconds| {
            Duration::new(seconds, nanoseconds)
        }))
    }

    pub fn interval(&self) -> Result<Duration, c_int> {
        if self.seconds < 0 {
            Err(EINVAL)
        } else {
            self.duration()
        }
    }
}

#[derive(Clone, Copy)]
pub enum Clock {
    Calendar,
    SinceBoot,
}

impl Clock {
    /// The program has the machine to itself, so the time since boot is its processor time too.
    pub fn by_id(id: c_int) -> Result<Self, c_int> {
        match id {
            // CLOCK_REALTIME, CLOCK_REALTIME_COARSE
            0 | 5 => Ok(Self::Calendar),
            // CLOCK_MONOTONIC, _PROCESS_CPUTIME_ID, _MONOTONIC_RAW, _MONOTONIC_COARSE, _BOOTTIME
            1 | 2 | 4 | 6 | 7 => Ok(Self::SinceBoot),
            _ => Err(EINVAL),
        }
    }

    fn now(self) -> Duration {
        match self {
            Self::Calendar => time::unix_time(),
            Self::SinceBoot => time::uptime(),
        }
    }

    /// How long it is until this clock shows `deadline`.
    pub fn until(self, deadline: &Time) -> Result<Duration, c_int> {
        Ok(deadline.duration()?.saturating_sub(self.now()))
    }

    /// The moment when this clock will show `deadline`.
    #[inline(never)]
    pub fn instant(self, deadline: &Time) -> Result<Instant, c_int> {
        self.until(deadline)
            .map(|interval| Instant::now() + interval)
    }
}

#[unsafe(no_mangle)]
extern "C" fn clock_gettime(id: c_int, result: &mut Time) -> c_int {
    errno::status(Clock::by_id(id).map(|clock| *result = Time::new(clock.now())))
}

#[unsafe(no_mangle)]
extern "C" fn clock_getres(id: c_int, result: Option<&mut Time>) -> c_int {
    errno::status(Clock::by_id(id).map(|_| {
        if let Some(result) = result {
            *result = Time::new(Duration::from_nanos(1));
        }
    }))
}

#[unsafe(no_mangle)]
extern "C" fn timespec_get(result: &mut Time, base: c_int) -> c_int {
    const TIME_UTC: c_int = 1;
    if base != TIME_UTC {
        return 0;
    }
    *result = Time::new(Clock::Calendar.now());
    base
}

#[unsafe(no_mangle)]
extern "C" fn gettimeofday(result: Option<&mut Time>, zone: Option<&mut [c_int; 2]>) -> c_int {
    if let Some(result) = result {
        *result = Time::new(Clock::Calendar.now());
        result.fraction /= 1000;
    }
    if let Some(zone) = zone {
        *zone = [0; 2];
    }
    0
}

#[unsafe(no_mangle)]
extern "C" fn time(result: Option<&mut i64>) -> i64 {
    let now = Clock::Calendar.now().as_secs() as i64;
    if let Some(result) = result {
        *result = now;
    }
    now
}

#[unsafe(no_mangle)]
extern "C" fn clock() -> c_long {
    Clock::SinceBoot.now().as_micros() as c_long
}

/// No signal ever cuts a sleep short, so the time that remains is never written.
#[unsafe(no_mangle)]
pub extern "C" fn nanosleep(time: &Time) -> c_int {
    errno::status(time.interval().map(thread::sleep))
}

#[unsafe(no_mangle)]
extern "C" fn clock_nanosleep(id: c_int, flags: c_int, time: &Time) -> c_int {
    const TIMER_ABSTIME: c_int = 1;
    let interval = Clock::by_id(id).and_then(|clock| {
        if flags & TIMER_ABSTIME == 0 {
            time.interval()
        } else {
            clock.until(time)
        }
    });
    interval.map(thread::sleep).err().unwrap_or(0)
}

#[unsafe(no_mangle)]
extern "C" fn usleep(microseconds: c_uint) -> c_int {
    thread::sleep(Duration::from_micros(microseconds.into()));
    0
}

#[unsafe(no_mangle)]
extern "C" fn sleep(seconds: c_uint) -> c_uint {
    thread::sleep(Duration::from_secs(seconds.into()));
    0
}
