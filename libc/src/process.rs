//! How a C program ends.

use crate::bounded::to_c_string;
use crate::lock::Lock;
use crate::signal;
use alloc::vec::Vec;
use core::ffi::{c_int, c_void};
use core::fmt;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use stacklet_kernel::{io, process};

type Destructor = unsafe extern "C" fn();

unsafe extern "C" {
    static __fini_array_start: [Destructor; 0];
    static __fini_array_end: [Destructor; 0];
}

/// A function of no arguments ignores its argument.
struct Handler(unsafe extern "C" fn(*mut c_void), usize);

type Handlers = Lock<Vec<Handler>>;

static AT_EXIT: Handlers = Lock::new(Vec::new());
static AT_QUICK_EXIT: Handlers = Lock::new(Vec::new());

fn register(handlers: &Handlers, handler: Handler) -> c_int {
    let mut handlers = handlers.lock();
    handlers.try_reserve(1).map_or(-1, |()| {
        handlers.push(handler);
        0
    })
}

/// No lock is held while a handler runs, so it may register another, or exit.
fn run(handlers: &Handlers) {
    let next = || handlers.lock().pop();
    while let Some(Handler(function, argument)) = next() {
        // SAFETY: the program registered it to be called now.
        unsafe { function(argument as *mut c_void) };
    }
}

/// Runs the exit handlers and the destructors.
pub fn finish() {
    static STARTED: AtomicUsize = AtomicUsize::new(0);
    let first = (&raw const __fini_array_start).cast::<Destructor>();
    let count = (&raw const __fini_array_end as usize - first as usize) / size_of::<Destructor>();
    loop {
        run(&AT_EXIT);
        let Some(index) = count.checked_sub(STARTED.fetch_add(1, Relaxed) + 1) else {
            return;
        };
        // SAFETY: the linker gathered the destructors there, and each is called once.
        unsafe { first.add(index).read()() };
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn atexit(function: unsafe extern "C" fn(*mut c_void)) -> c_int {
    register(&AT_EXIT, Handler(function, 0))
}

#[unsafe(no_mangle)]
extern "C" fn __cxa_atexit(function: unsafe extern "C" fn(*mut c_void), argument: usize) -> c_int {
    register(&AT_EXIT, Handler(function, argument))
}

#[unsafe(no_mangle)]
extern "C" fn at_quick_exit(function: unsafe extern "C" fn(*mut c_void)) -> c_int {
    register(&AT_QUICK_EXIT, Handler(function, 0))
}

#[unsafe(no_mangle)]
pub extern "C" fn exit(status: c_int) -> ! {
    finish();
    process::exit(status)
}

#[unsafe(no_mangle)]
extern "C" fn quick_exit(status: c_int) -> ! {
    run(&AT_QUICK_EXIT);
    process::exit(status)
}

#[unsafe(no_mangle)]
extern "C" fn _Exit(status: c_int) -> ! {
    process::exit(status)
}
aliases!(_exit => _Exit);

#[unsafe(no_mangle)]
pub extern "C" fn abort() -> ! {
    signal::deliver(signal::SIGABRT);
    process::abort()
}

/// Reports a fault of the program, and aborts. It uses no heap, which may be what is damaged.
#[cold]
#[inline(never)]
pub fn die(message: fmt::Arguments) -> ! {
    io::write_stderr(to_c_string(&mut [0; 200], format_args!("{message}\n")).to_bytes());
    abort()
}
