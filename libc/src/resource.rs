//! `getrlimit` and `setrlimit`. As with libgcc, the stack's limit is kept but does not cap growth.

use crate::errno::{self, EINVAL, EPERM};
use crate::lock::Lock;
use core::ffi::c_int;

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
