//! Linux's system calls by number, as far as they have a meaning here.

use crate::entropy::getrandom;
use crate::errno::{self, ENOSYS};
use core::ffi::c_int;
use stacklet_kernel::thread;

const SYS_SCHED_YIELD: usize = 24;
const SYS_GETPID: usize = 39;
const SYS_GETTID: usize = 186;
#[cfg(feature = "rust-std")]
const SYS_FUTEX: usize = 202;
const SYS_GETRANDOM: usize = 318;

/// It is variadic, but all its arguments are words. Those that were not passed are never used.
#[unsafe(no_mangle)]
#[allow(unused_variables, reason = "only the futex has more than two")]
unsafe extern "C" fn syscall(
    number: usize,
    a: usize,
    b: usize,
    c: usize,
    d: usize,
    e: usize,
    f: u32,
) -> isize {
    #[cfg(feature = "rust-std")]
    if number == SYS_FUTEX {
        return errno::count(crate::futex::futex(a as _, b as c_int, c as u32, d as _, f));
    }
    other_call(number, a, b)
}

/// Threads park in `syscall`, so what would enlarge its frame is here.
#[inline(never)]
unsafe fn other_call(number: usize, a: usize, b: usize) -> isize {
    match number {
        SYS_GETRANDOM => getrandom(a as _, b),
        SYS_GETTID => gettid() as isize,
        SYS_GETPID => getpid() as isize,
        SYS_SCHED_YIELD => {
            thread::yield_now();
            0
        }
        _ => errno::fail(ENOSYS, -1),
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn gettid() -> c_int {
    thread::current().id() as c_int
}

/// The id of the main thread.
#[unsafe(no_mangle)]
extern "C" fn getpid() -> c_int {
    1
}
