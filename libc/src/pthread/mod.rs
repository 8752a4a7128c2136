//! POSIX threads, on the kernel's. A `pthread_t` is the address of the kernel's thread, and costs
//! no memory besides.

pub mod extras;
mod inherit;
pub mod mutex;
pub mod waiting;

use crate::errno::{EAGAIN, EDEADLK, EINVAL};
use crate::local::local;
use crate::lock::Lock;
use crate::process::{die, exit};
use core::ffi::c_int;
use core::mem::ManuallyDrop;
use core::ptr::NonNull;
use stacklet_kernel::stack::{self, Settings};
use stacklet_kernel::sync::raw::RawCondvar;
use stacklet_kernel::thread::{self, Builder, JoinHandle, SpawnError, raw};

/// `pthread_t`
pub type Thread = NonNull<()>;
/// The `void *` that a thread takes and gives.
pub type Word = usize;
pub type Routine = unsafe extern "C" fn(Word) -> Word;

const CANCELED: Word = Word::MAX;
pub const STACK_MIN: usize = 16 << 10;
/// From the start of a thread to any wait, the frames of Rust's `std` alone take 300 to 400 bytes. In
/// a smaller first segment, every thread that parks would hold a second one.
const LEAST_ROOM: usize = if cfg!(feature = "rust-std") { 528 } else { 0 };

/// The main thread has no handle, so `pthread_exit` leaves its result here.
static MAIN_RESULT: Lock<Option<Word>> = Lock::new(None);
static MAIN_EXITED: RawCondvar = RawCondvar::new();

unsafe fn is_main(thread: Thread) -> bool {
    ManuallyDrop::new(raw::from_raw::<Word>(thread))
        .thread()
        .id()
        == 1
}

/// Starts a thread, and returns an error number or 0.
pub unsafe fn spawn(
    result: *mut Thread,
    builder: Builder,
    detached: bool,
    routine: Routine,
    argument: Word,
) -> c_int {
    let builder = builder.routine(routine as usize, LEAST_ROOM);
    let Some((routine, argument)) = inherit::wrap(routine, argument) else {
        return EAGAIN;
    };
    let spawned = builder.spawn(move || {
        local().is_pthread.set(true);
        let result = routine(argument);
        extras::run_destructors();
        result
    });
    let thread = match spawned.inspect_err(|_| inherit::unwrap(argument)) {
        Ok(handle) => raw::into_raw(handle),
        Err(SpawnError::Settings(_)) => return EINVAL,
        Err(_) => return EAGAIN,
    };
    result.write(thread);
    if detached {
        pthread_detach(thread);
    }
    0
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_create(
    result: *mut Thread,
    attributes: Option<&Attributes>,
    routine: Routine,
    argument: Word,
) -> c_int {
    // No Linux process has room for such a stack. Rust's tests ask for one to see a spawn fail.
    if cfg!(feature = "rust-std") && attributes.is_some_and(|it| it.stack_size >= 1 << 47) {
        return EAGAIN;
    }
    let builder = attributes.map_or_else(Builder::new, |attributes| {
        Builder::new().stack(attributes.settings())
    });
    let detached = attributes.is_some_and(|attributes| attributes.detached);
    spawn(result, builder, detached, routine, argument)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_join(thread: Thread, result: *mut Word) -> c_int {
    if thread == raw::current() {
        return EDEADLK;
    }
    let value = if is_main(thread) {
        join_main()
    } else {
        raw::from_raw(thread).join().unwrap_or(CANCELED)
    };
    if !result.is_null() {
        result.write(value);
    }
    0
}

#[cold]
#[inline(never)]
fn join_main() -> Word {
    let mut result = MAIN_RESULT.lock();
    result.wait_until(&MAIN_EXITED, None, Option::is_some);
    result.unwrap_or(CANCELED)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_detach(thread: Thread) -> c_int {
    if !is_main(thread) {
        drop::<JoinHandle<Word>>(raw::from_raw(thread));
    }
    0
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_exit(result: Word) -> ! {
    extras::run_clean_up(result);
    extras::run_destructors();
    if local().is_pthread.get() {
        raw::exit_with(result);
    }
    if !is_main(raw::current()) {
        die(format_args!(
            "pthread_exit: this thread was not started by pthread_create; return from it instead"
        ));
    }
    *MAIN_RESULT.lock() = Some(result);
    MAIN_EXITED.notify_all();
    raw::wait_for_others();
    exit(0)
}

#[unsafe(no_mangle)]
pub extern "C" fn pthread_self() -> Thread {
    raw::current()
}

#[unsafe(no_mangle)]
pub extern "C" fn pthread_equal(a: usize, b: usize) -> c_int {
    (a == b).into()
}

#[unsafe(no_mangle)]
pub extern "C" fn sched_yield() -> c_int {
    thread::yield_now();
    0
}

/// `pthread_attr_t`
#[repr(C)]
pub struct Attributes {
    /// 0 until it is set.
    stack_size: usize,
    detached: bool,
}

impl Attributes {
    /// A stack size is the least that the thread must be able to use. Stacks grow, so it allocates
    /// nothing and caps nothing: it can only raise the budget, or the size of a fixed stack.
    fn settings(&self) -> Settings {
        let mut settings = stack::defaults();
        if settings.check_only {
            settings.first_segment = settings.first_segment.max(self.stack_size);
        }
        // Rust's `std` asks for this much when the program has asked for nothing.
        if cfg!(feature = "rust-std") && self.stack_size == 2 << 20 {
            return settings;
        }
        // The budget also pays for reserves, and for the unused ends of segments.
        settings.budget = settings.budget.max(self.stack_size.saturating_mul(2));
        settings
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_attr_init(attributes: *mut Attributes) -> c_int {
    attributes.write(Attributes {
        stack_size: 0,
        detached: false,
    });
    0
}

#[unsafe(no_mangle)]
extern "C" fn pthread_attr_setdetachstate(attributes: &mut Attributes, state: c_int) -> c_int {
    if !matches!(state, 0 | 1) {
        return EINVAL;
    }
    attributes.detached = state == 1;
    0
}

#[unsafe(no_mangle)]
extern "C" fn pthread_attr_getdetachstate(attributes: &Attributes, state: &mut c_int) -> c_int {
    *state = attributes.detached.into();
    0
}

#[unsafe(no_mangle)]
extern "C" fn pthread_attr_setstacksize(attributes: &mut Attributes, size: usize) -> c_int {
    if size < STACK_MIN {
        return EINVAL;
    }
    attributes.stack_size = size;
    0
}

#[unsafe(no_mangle)]
extern "C" fn pthread_attr_getstacksize(attributes: &Attributes, size: &mut usize) -> c_int {
    *size = match attributes.stack_size {
        0 => stack::defaults().budget / 2,
        set => set,
    };
    0
}

/// These objects own nothing.
pub extern "C" fn destroy() -> c_int {
    0
}
aliases!(pthread_attr_destroy, pthread_mutexattr_destroy, pthread_condattr_destroy => destroy);
aliases!(pthread_cond_destroy, pthread_rwlock_destroy, pthread_spin_destroy, sem_destroy => destroy);
