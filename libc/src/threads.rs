//! C11's `<threads.h>`. Its types are glibc's POSIX types under other names, so each function here
//! calls its POSIX twin and translates the result.

use crate::errno::{EAGAIN, EBUSY, ENOMEM, EOWNERDEAD, ETIMEDOUT};
use crate::pthread::mutex::{self, Condition, Mutex};
use crate::pthread::{self, Routine, Thread, Word, extras, waiting};
use crate::time::{self, Time};
use core::ffi::c_int;

const SUCCESS: c_int = 0;
const BUSY: c_int = 1;
const ERROR: c_int = 2;
const NO_MEMORY: c_int = 3;
const TIMED_OUT: c_int = 4;

fn status(error: c_int) -> c_int {
    match error {
        // C11 cannot say that a mutex's last owner is dead, and the caller does hold it.
        0 | EOWNERDEAD => SUCCESS,
        EBUSY => BUSY,
        EAGAIN | ENOMEM => NO_MEMORY,
        ETIMEDOUT => TIMED_OUT,
        _ => ERROR,
    }
}

/// `routine` returns an `int`, so only the low half of the thread's result means anything.
#[unsafe(no_mangle)]
unsafe extern "C" fn thrd_create(thread: *mut Thread, routine: Routine, argument: Word) -> c_int {
    status(pthread::pthread_create(thread, None, routine, argument))
}

/// A thread that overflowed gives -1, which is `PTHREAD_CANCELED`.
#[unsafe(no_mangle)]
unsafe extern "C" fn thrd_join(thread: Thread, result: Option<&mut c_int>) -> c_int {
    let mut word = 0;
    let error = pthread::pthread_join(thread, &mut word);
    if let (0, Some(result)) = (error, result) {
        *result = word as c_int;
    }
    status(error)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn thrd_exit(result: c_int) -> ! {
    pthread::pthread_exit(result as Word)
}

#[unsafe(no_mangle)]
extern "C" fn thrd_sleep(duration: &Time) -> c_int {
    // -1 would mean that a signal had ended the sleep.
    if time::nanosleep(duration) == 0 {
        0
    } else {
        -2
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mtx_init(lock: *mut Mutex, kind: c_int) -> c_int {
    // `mtx_recursive` is `PTHREAD_MUTEX_RECURSIVE`, and any mutex can be `mtx_timed`.
    const RECURSIVE: c_int = 1;
    status(mutex::pthread_mutex_init(lock, Some(&(kind & RECURSIVE))))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cnd_init(condition: *mut Condition) -> c_int {
    status(mutex::pthread_cond_init(condition, None))
}

/// Defines functions that differ from their twins only in the numbers that they return.
macro_rules! translated {
    ($($name:ident($($argument:ident: $type:ty),+) => $twin:path;)+) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name($($argument: $type),+) -> c_int {
            status($twin($($argument),+))
        }
    )+};
}

translated! {
    mtx_lock(lock: &Mutex) => mutex::pthread_mutex_lock;
    mtx_trylock(lock: &Mutex) => mutex::pthread_mutex_trylock;
    mtx_timedlock(lock: &Mutex, deadline: &Time) => mutex::pthread_mutex_timedlock;
    mtx_unlock(lock: &Mutex) => mutex::pthread_mutex_unlock;
    cnd_wait(condition: &Condition, lock: &Mutex) => mutex::pthread_cond_wait;
    cnd_timedwait(condition: &Condition, lock: &Mutex, at: &Time) => mutex::pthread_cond_timedwait;
    tss_create(key: &mut u32, end: Option<unsafe extern "C" fn(Word)>) => extras::pthread_key_create;
    tss_set(key: u32, value: Word) => extras::pthread_setspecific;
}

// These return nothing, or what their twins do.
aliases!(thrd_current => pthread::pthread_self);
aliases!(thrd_equal => pthread::pthread_equal);
aliases!(thrd_detach => pthread::pthread_detach);
aliases!(thrd_yield => pthread::sched_yield);
aliases!(call_once => waiting::pthread_once);
aliases!(mtx_destroy => mutex::pthread_mutex_destroy);
aliases!(cnd_signal => mutex::pthread_cond_signal);
aliases!(cnd_broadcast => mutex::pthread_cond_broadcast);
aliases!(cnd_destroy => pthread::destroy);
aliases!(tss_get => extras::pthread_getspecific);
aliases!(tss_delete => extras::pthread_key_delete);
