//! Once, barriers, read-write locks, semaphores and spin locks.

use crate::errno::{self, EAGAIN, EBUSY, EDEADLK, EINVAL, ENOMEM, EOVERFLOW, EPERM, ETIMEDOUT};
use crate::lock::Lock;
use crate::malloc::{free, malloc};
use crate::time::{Clock, Time};
use alloc::{sync::Arc, vec::Vec};
use core::ffi::{c_int, c_uint, c_void};
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Release};
use stacklet_kernel::sync::raw::RawCondvar;
use stacklet_kernel::thread::{self, raw};
use stacklet_kernel::time::Instant;

/// A `pthread_once_t` has no room for a lock, so those in progress have one here, by address. If
/// the routine's thread ends, its lock goes to the next caller, who tries again.
static ONCE_LOCKS: Lock<Vec<(usize, Arc<Lock<()>>)>> = Lock::new(Vec::new());

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_once(done: &AtomicU32, routine: unsafe extern "C" fn()) -> c_int {
    if done.load(Acquire) != 0 {
        return 0;
    }
    let address = done.as_ptr().addr();
    let mut locks = ONCE_LOCKS.lock();
    let lock = match locks.iter().find(|entry| entry.0 == address) {
        Some(entry) => entry.1.clone(),
        None => locks.push_mut((address, Arc::new(Lock::new(())))).1.clone(),
    };
    drop(locks);

    let _turn = lock.lock();
    if done.load(Acquire) == 0 {
        routine();
        done.store(1, Release);
    }
    let mut locks = ONCE_LOCKS.lock();
    if let Some(index) = locks.iter().position(|entry| entry.0 == address) {
        locks.swap_remove(index);
    }
    0
}

/// State that threads wait on. All zero bytes is valid if it is for a `T`.
#[repr(C)]
struct Monitor<T> {
    state: Lock<T>,
    changed: RawCondvar,
}

impl<T> Monitor<T> {
    fn new(state: T) -> Self {
        Self {
            state: Lock::new(state),
            changed: RawCondvar::new(),
        }
    }
}

/// Too large for a `pthread_barrier_t`, which holds its address.
type Barrier = Monitor<Crowd>;

struct Crowd {
    size: u64,
    arrivals: u64,
    departures: u64,
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_barrier_init(
    barrier: *mut *mut Barrier,
    _attributes: *const c_void,
    size: c_uint,
) -> c_int {
    if size == 0 {
        return EINVAL;
    }
    *barrier = malloc(size_of::<Barrier>()).cast();
    if (*barrier).is_null() {
        return ENOMEM;
    }
    (*barrier).write(Monitor::new(Crowd {
        size: size.into(),
        arrivals: 0,
        departures: 0,
    }));
    0
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_barrier_wait(barrier: *const *const Barrier) -> c_int {
    const SERIAL_THREAD: c_int = -1;
    let barrier = &**barrier;
    let mut crowd = barrier.state.lock();
    crowd.arrivals += 1;
    let full = crowd.arrivals.next_multiple_of(crowd.size);
    let is_last = crowd.arrivals == full;
    crowd.wait_until(&barrier.changed, None, |crowd| crowd.arrivals >= full);
    crowd.departures += 1;
    if is_last || crowd.departures == crowd.arrivals {
        barrier.changed.notify_all();
    }
    if is_last { SERIAL_THREAD } else { 0 }
}

/// The first thread to leave may call this, while the others are still waking.
#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_barrier_destroy(barrier: *const *mut Barrier) -> c_int {
    let Monitor { state, changed } = &**barrier;
    state
        .lock()
        .wait_until(changed, None, |crowd| crowd.departures == crowd.arrivals);
    free((*barrier).cast());
    0
}

/// `pthread_rwlock_t`. As in glibc, readers go first.
type ReadWrite = Monitor<Holders>;

#[derive(Default)]
struct Holders {
    readers: usize,
    writer: usize,
}

const _: () = assert!(size_of::<ReadWrite>() <= 48 && size_of::<Semaphore>() <= 32);

impl ReadWrite {
    fn acquire(&self, write: bool, wait: bool) -> c_int {
        let me = raw::current().addr().get();
        let is_free = |holders: &Holders| holders.writer == 0 && !(write && holders.readers > 0);
        let mut holders = self.state.lock();
        if !wait && !is_free(&holders) {
            return EBUSY;
        }
        if holders.writer == me {
            return EDEADLK;
        }
        holders.wait_until(&self.changed, None, is_free);
        if write {
            holders.writer = me;
        } else {
            holders.readers += 1;
        }
        0
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_rwlock_init(lock: *mut ReadWrite) -> c_int {
    lock.write(Monitor::new(Holders::default()));
    0
}

#[unsafe(no_mangle)]
extern "C" fn pthread_rwlock_rdlock(lock: &ReadWrite) -> c_int {
    lock.acquire(false, true)
}

#[unsafe(no_mangle)]
extern "C" fn pthread_rwlock_tryrdlock(lock: &ReadWrite) -> c_int {
    lock.acquire(false, false)
}

#[unsafe(no_mangle)]
extern "C" fn pthread_rwlock_wrlock(lock: &ReadWrite) -> c_int {
    lock.acquire(true, true)
}

#[unsafe(no_mangle)]
extern "C" fn pthread_rwlock_trywrlock(lock: &ReadWrite) -> c_int {
    lock.acquire(true, false)
}

#[unsafe(no_mangle)]
extern "C" fn pthread_rwlock_unlock(lock: &ReadWrite) -> c_int {
    let mut holders = lock.state.lock();
    match *holders {
        Holders { writer: 1.., .. } => holders.writer = 0,
        Holders { readers: 1.., .. } => holders.readers -= 1,
        _ => return EPERM,
    }
    if holders.readers == 0 {
        lock.changed.notify_all();
    }
    0
}

/// `sem_t`
type Semaphore = Monitor<c_int>;

impl Semaphore {
    #[inline]
    fn take(&self, deadline: Option<Instant>) -> Result<(), c_int> {
        let mut count = self.state.lock();
        count
            .wait_until(&self.changed, deadline, |&count| count > 0)
            .then(|| *count -= 1)
            .ok_or(ETIMEDOUT)
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sem_init(semaphore: *mut Semaphore, _shared: c_int, count: c_uint) -> c_int {
    errno::status(
        count
            .try_into()
            .map(|count| semaphore.write(Monitor::new(count)))
            .map_err(|_| EINVAL),
    )
}

#[unsafe(no_mangle)]
extern "C" fn sem_wait(semaphore: &Semaphore) -> c_int {
    errno::status(semaphore.take(None))
}

#[unsafe(no_mangle)]
extern "C" fn sem_timedwait(semaphore: &Semaphore, deadline: &Time) -> c_int {
    errno::status(
        Clock::Calendar
            .instant(deadline)
            .and_then(|deadline| semaphore.take(Some(deadline))),
    )
}

#[unsafe(no_mangle)]
extern "C" fn sem_trywait(semaphore: &Semaphore) -> c_int {
    let mut count = semaphore.state.lock();
    errno::status((*count > 0).then(|| *count -= 1).ok_or(EAGAIN))
}

#[unsafe(no_mangle)]
extern "C" fn sem_post(semaphore: &Semaphore) -> c_int {
    let mut count = semaphore.state.lock();
    semaphore.changed.notify_one();
    errno::status(
        count
            .checked_add(1)
            .map(|more| *count = more)
            .ok_or(EOVERFLOW),
    )
}

#[unsafe(no_mangle)]
extern "C" fn sem_getvalue(semaphore: &Semaphore, result: &mut c_int) -> c_int {
    *result = *semaphore.state.lock();
    0
}

#[unsafe(no_mangle)]
extern "C" fn pthread_spin_trylock(locked: &AtomicU32) -> c_int {
    if locked.swap(1, Acquire) == 0 {
        0
    } else {
        EBUSY
    }
}

/// It yields, since the holder may be waiting for this CPU.
#[unsafe(no_mangle)]
extern "C" fn pthread_spin_lock(locked: &AtomicU32) -> c_int {
    while pthread_spin_trylock(locked) != 0 {
        thread::yield_now();
    }
    0
}

#[unsafe(no_mangle)]
extern "C" fn pthread_spin_unlock(locked: &AtomicU32) -> c_int {
    locked.store(0, Release);
    0
}
aliases!(pthread_spin_init => pthread_spin_unlock);
