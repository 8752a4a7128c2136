//! Mutexes and condition variables. Threads park in these functions, so their frames are small.

use crate::errno::{EBUSY, EDEADLK, EINVAL, EOWNERDEAD, EPERM, ETIMEDOUT};
use crate::time::{Clock, Time};
use core::ffi::c_int;
use core::mem::offset_of;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::Relaxed};
use core::time::Duration;
use stacklet_kernel::sync::raw::{RawCondvar, RawMutex};
use stacklet_kernel::thread::{self, raw};
use stacklet_kernel::time::Instant;

const RECURSIVE: c_int = 1;
const ERROR_CHECK: c_int = 2;
const ADAPTIVE: c_int = 3;

/// `pthread_mutex_t`
#[repr(C)]
#[derive(Default)]
pub struct Mutex {
    raw: RawMutex,
    kind: c_int,
    /// How often the owner has locked it beyond the first time.
    extra_locks: AtomicU32,
    /// Still set when the kernel hands on the mutex of a thread that has ended.
    owner: AtomicUsize,
    inconsistent: AtomicBool,
}

// The header's static initialisers put the kind there.
const _: () = assert!(offset_of!(Mutex, kind) == 16 && size_of::<Mutex>() <= 40);

fn me() -> usize {
    raw::current().addr().get()
}

impl Mutex {
    /// Whether the mutex is of a kind that cares, and the caller owns it.
    fn checked_ownership(&self) -> Option<bool> {
        matches!(self.kind, RECURSIVE | ERROR_CHECK).then(|| self.owner.load(Relaxed) == me())
    }

    /// `take` locks `raw`, or gives an error number.
    #[inline(always)]
    fn lock(&self, refusal: c_int, take: impl FnOnce(&RawMutex) -> Result<(), c_int>) -> c_int {
        match self.checked_ownership() {
            Some(true) if self.kind == RECURSIVE => {
                self.extra_locks.fetch_add(1, Relaxed);
                0
            }
            Some(true) => refusal,
            _ => take(&self.raw).map_or_else(|error| error, |()| self.claim(0)),
        }
    }

    /// Records that the caller has just locked `raw`.
    #[inline(always)]
    fn claim(&self, extra_locks: u32) -> c_int {
        let previous = self.owner.load(Relaxed);
        self.owner.store(me(), Relaxed);
        self.extra_locks.store(extra_locks, Relaxed);
        self.inconsistent.store(previous != 0, Relaxed);
        if previous == 0 { 0 } else { EOWNERDEAD }
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_mutex_init(mutex: *mut Mutex, kind: Option<&c_int>) -> c_int {
    mutex.write(Mutex {
        kind: *kind.unwrap_or(&0),
        ..Mutex::default()
    });
    0
}

#[unsafe(no_mangle)]
pub extern "C" fn pthread_mutex_destroy(mutex: &Mutex) -> c_int {
    if mutex.owner.load(Relaxed) == 0 {
        0
    } else {
        EBUSY
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn pthread_mutex_lock(mutex: &Mutex) -> c_int {
    mutex.lock(EDEADLK, |raw| {
        raw.lock();
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn pthread_mutex_trylock(mutex: &Mutex) -> c_int {
    mutex.lock(EBUSY, |raw| raw.try_lock().then_some(()).ok_or(EBUSY))
}

/// The kernel's mutex has no timed wait, so this one tries every millisecond.
#[unsafe(no_mangle)]
pub extern "C" fn pthread_mutex_timedlock(mutex: &Mutex, deadline: &Time) -> c_int {
    mutex.lock(EDEADLK, |raw| {
        while !raw.try_lock() {
            match Clock::Calendar.until(deadline)? {
                Duration::ZERO => return Err(ETIMEDOUT),
                left => thread::sleep(left.min(Duration::from_millis(1))),
            }
        }
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_mutex_unlock(mutex: &Mutex) -> c_int {
    if mutex.checked_ownership() == Some(false) {
        return EPERM;
    }
    match mutex.extra_locks.load(Relaxed) {
        0 => {
            mutex.owner.store(0, Relaxed);
            mutex.raw.unlock();
        }
        extra => mutex.extra_locks.store(extra - 1, Relaxed),
    }
    0
}

#[unsafe(no_mangle)]
extern "C" fn pthread_mutex_consistent(mutex: &Mutex) -> c_int {
    if mutex.inconsistent.swap(false, Relaxed) {
        0
    } else {
        EINVAL
    }
}

/// Either kind of attributes is one `int`: a mutex's kind, or a condition variable's clock.
#[unsafe(no_mangle)]
extern "C" fn pthread_mutexattr_init(attributes: &mut c_int) -> c_int {
    *attributes = 0;
    0
}
aliases!(pthread_condattr_init => pthread_mutexattr_init);

#[unsafe(no_mangle)]
extern "C" fn pthread_mutexattr_gettype(attributes: &c_int, result: &mut c_int) -> c_int {
    *result = *attributes;
    0
}
aliases!(pthread_condattr_getclock => pthread_mutexattr_gettype);

#[unsafe(no_mangle)]
extern "C" fn pthread_mutexattr_settype(attributes: &mut c_int, kind: c_int) -> c_int {
    if !(0..=ADAPTIVE).contains(&kind) {
        return EINVAL;
    }
    *attributes = kind;
    0
}

#[unsafe(no_mangle)]
extern "C" fn pthread_condattr_setclock(attributes: &mut c_int, clock: c_int) -> c_int {
    Clock::by_id(clock)
        .map(|_| *attributes = clock)
        .err()
        .unwrap_or(0)
}

/// `pthread_cond_t`
#[repr(C)]
pub struct Condition {
    raw: RawCondvar,
    clock: c_int,
}

impl Condition {
    #[inline(always)]
    unsafe fn wait(&self, mutex: &Mutex, deadline: Option<Instant>) -> c_int {
        if mutex.checked_ownership() == Some(false) {
            return EPERM;
        }
        let extra_locks = mutex.extra_locks.load(Relaxed);
        mutex.owner.store(0, Relaxed);
        let timed_out = !self.raw.wait(&mutex.raw, deadline) && deadline.is_some();
        match mutex.claim(extra_locks) {
            0 if timed_out => ETIMEDOUT,
            result => result,
        }
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_cond_init(
    condition: *mut Condition,
    clock: Option<&c_int>,
) -> c_int {
    condition.write(Condition {
        raw: RawCondvar::new(),
        clock: *clock.unwrap_or(&0),
    });
    0
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_cond_wait(condition: &Condition, mutex: &Mutex) -> c_int {
    condition.wait(mutex, None)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_cond_timedwait(
    condition: &Condition,
    mutex: &Mutex,
    deadline: &Time,
) -> c_int {
    pthread_cond_clockwait(condition, mutex, condition.clock, deadline)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_cond_clockwait(
    condition: &Condition,
    mutex: &Mutex,
    clock: c_int,
    deadline: &Time,
) -> c_int {
    match Clock::by_id(clock).and_then(|clock| clock.instant(deadline)) {
        Ok(deadline) => condition.wait(mutex, Some(deadline)),
        Err(error) => error,
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn pthread_cond_signal(condition: &Condition) -> c_int {
    condition.raw.notify_one();
    0
}

#[unsafe(no_mangle)]
pub extern "C" fn pthread_cond_broadcast(condition: &Condition) -> c_int {
    condition.raw.notify_all();
    0
}
