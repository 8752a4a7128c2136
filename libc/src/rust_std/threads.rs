//! What `std` asks about a thread, and the destructors of `thread_local!`.

use crate::errno::{self, EINVAL, ENOTSUP};
use crate::process::{atexit, die};
use crate::pthread::extras::{Key, pthread_getspecific, pthread_key_create, pthread_setspecific};
use crate::pthread::{Attributes, Thread, Word, pthread_attr_init};
use crate::string::bytes;
use alloc::{boxed::Box, string::String};
use core::ffi::{c_char, c_int, c_void};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use stacklet_kernel::thread::raw;
use stacklet_kernel::{env, for_libc};

struct Destructor {
    function: unsafe extern "C" fn(Word),
    argument: Word,
    older: Word,
}

/// The key whose value is a thread's newest [`Destructor`]. It is the first key, so these run
/// before the destructors of other keys, as in glibc.
static DESTRUCTORS: AtomicU32 = AtomicU32::new(0);

pub fn prepare() {
    unsafe extern "C" fn at_exit(_: *mut c_void) {
        run_destructors(take_newest());
    }
    let mut key: Key = 0;
    if pthread_key_create(&mut key, Some(run_destructors)) != 0 || atexit(at_exit) != 0 {
        die(format_args!("too little memory to start: raise --mem"));
    }
    DESTRUCTORS.store(key, Relaxed);
}

unsafe fn take_newest() -> Word {
    let newest = pthread_getspecific(DESTRUCTORS.load(Relaxed));
    if newest != 0 {
        pthread_setspecific(DESTRUCTORS.load(Relaxed), 0);
    }
    newest
}

/// A destructor may register others, which then come first.
unsafe extern "C" fn run_destructors(mut newest: Word) {
    while newest != 0 {
        let destructor = *Box::from_raw(newest as *mut Destructor);
        pthread_setspecific(DESTRUCTORS.load(Relaxed), destructor.older);
        (destructor.function)(destructor.argument);
        newest = take_newest();
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __cxa_thread_atexit_impl(
    function: unsafe extern "C" fn(Word),
    argument: Word,
) -> c_int {
    let key = DESTRUCTORS.load(Relaxed);
    let destructor = Box::new(Destructor {
        function,
        argument,
        older: pthread_getspecific(key),
    });
    if pthread_setspecific(key, Box::into_raw(destructor) as Word) != 0 {
        die(format_args!("no memory for a thread-local's destructor"));
    }
    0
}

/// The name is for the kernel's reports, and for gdb.
#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_setname_np(thread: Thread, name: *const c_char) -> c_int {
    if thread != raw::current() {
        return ENOTSUP;
    }
    for_libc::set_name(String::from_utf8_lossy(bytes(name)).into());
    0
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_getattr_np(_thread: Thread, attributes: *mut Attributes) -> c_int {
    pthread_attr_init(attributes)
}

/// A stack's segments may lie anywhere, so its bounds are those of the address space. A crate that
/// measures its room by them, as `stacker` does, then leaves the growing to us.
#[unsafe(no_mangle)]
extern "C" fn pthread_attr_getstack(_: &Attributes, base: &mut usize, size: &mut usize) -> c_int {
    const MARGIN: usize = 64 << 10;
    (*base, *size) = (MARGIN, usize::MAX - 2 * MARGIN + 1);
    0
}

#[unsafe(no_mangle)]
extern "C" fn pthread_attr_getguardsize(_: &Attributes, size: &mut usize) -> c_int {
    *size = 0;
    0
}

/// Every thread may run on every CPU.
#[unsafe(no_mangle)]
unsafe extern "C" fn sched_getaffinity(_thread: c_int, size: usize, set: *mut u8) -> c_int {
    if size < env::cpu_count().div_ceil(8) {
        return errno::fail(EINVAL, -1);
    }
    set.write_bytes(0, size);
    (0..env::cpu_count()).for_each(|cpu| *set.add(cpu / 8) |= 1 << (cpu % 8));
    0
}

#[unsafe(no_mangle)]
extern "C" fn sched_getcpu() -> c_int {
    env::current_cpu() as c_int
}
