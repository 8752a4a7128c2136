//! The machine's sizes and limits. As with libgcc, the stack's limit does not cap growth.

use crate::errno::{self, EINVAL, EPERM};
use crate::lock::Lock;
use crate::pthread::STACK_MIN;
use core::ffi::{c_int, c_long};

const RLIMIT_STACK: usize = 3;
const RLIMIT_CORE: usize = 4;

/// `struct rlimit`
#[repr(C)]
#[derive(Clone, Copy, PartialEq)]
struct Limit {
    soft: u64,
    hard: u64,
}

const NONE: Limit = Limit {
    soft: u64::MAX,
    hard: u64::MAX,
};

static LIMITS: Lock<[Limit; 16]> = Lock::new([NONE; _]);

#[unsafe(no_mangle)]
extern "C" fn getrlimit(resource: c_int, result: &mut Limit) -> c_int {
    errno::status(
        LIMITS
            .lock()
            .get(resource as usize)
            .map(|&limit| *result = limit)
            .ok_or(EINVAL),
    )
}
aliases!(getrlimit64 => getrlimit);

/// Refuses a limit that nothing would enforce. Any limit on core dumps holds, as there are none.
#[unsafe(no_mangle)]
extern "C" fn setrlimit(resource: c_int, new: &Limit) -> c_int {
    let mut limits = LIMITS.lock();
    let allowed = matches!(resource as usize, RLIMIT_STACK | RLIMIT_CORE) || *new == NONE;
    errno::status(
        match limits
            .get_mut(resource as usize)
            .filter(|_| new.soft <= new.hard)
        {
            Some(limit) if allowed => {
                *limit = *new;
                Ok(())
            }
            Some(_) => Err(EPERM),
            None => Err(EINVAL),
        },
    )
}
aliases!(setrlimit64 => setrlimit);

#[unsafe(no_mangle)]
extern "C" fn __sysconf(name: c_int) -> c_long {
    const PAGESIZE: c_int = 30;
    const THREAD_STACK_MIN: c_int = 75;
    const NPROCESSORS_CONF: c_int = 83;
    const NPROCESSORS_ONLN: c_int = 84;
    match name {
        PAGESIZE => getpagesize().into(),
        THREAD_STACK_MIN => STACK_MIN as c_long,
        NPROCESSORS_CONF | NPROCESSORS_ONLN => stacklet_kernel::env::cpu_count() as c_long,
        _ => errno::fail(EINVAL, -1),
    }
}
aliases!(sysconf => __sysconf);

#[unsafe(no_mangle)]
extern "C" fn getpagesize() -> c_int {
    4096
}
