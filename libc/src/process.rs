//! How a C program starts and ends.

use crate::environment::ENVIRON;
use crate::lock::Lock;
use crate::printf::to_c_string;
use crate::signal;
use crate::string::bytes;
use alloc::{ffi::CString, vec::Vec};
use core::ffi::{c_char, c_int, c_uint, c_void};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use core::{fmt, ptr};
use stacklet_kernel::{env, io, process};

type Destructor = unsafe extern "C" fn();

unsafe extern "C" {
    fn main(count: c_int, arguments: *mut *mut c_char, environment: *mut *mut c_char) -> c_int;
    static __fini_array_start: [Destructor; 0];
    static __fini_array_end: [Destructor; 0];
}

/// Calls C's `main`, then its exit handlers and destructors. Returns the exit status.
pub fn start() -> i32 {
    // Programs may write to their arguments.
    let arguments = env::raw_args().map(|argument| CString::from(argument).into_raw());
    let arguments = arguments
        .chain([ptr::null_mut()])
        .collect::<Vec<_>>()
        .leak();
    // SAFETY: both lists end in null, and stay for as long as the program runs.
    let status = unsafe {
        main(
            arguments.len() as c_int - 1,
            arguments.as_mut_ptr(),
            ENVIRON.load(Relaxed),
        )
    };
    finish();
    status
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

fn finish() {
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
extern "C" fn atexit(function: unsafe extern "C" fn(*mut c_void)) -> c_int {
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
extern "C" fn abort() -> ! {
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

#[unsafe(no_mangle)]
unsafe extern "C" fn __assert_fail(
    assertion: *const c_char,
    file: *const c_char,
    line: c_uint,
    function: *const c_char,
) -> ! {
    let buffer = &mut [0; 16];
    let line = to_c_string(buffer, format_args!(":{line}: ")).to_bytes();
    let function = if function.is_null() {
        b"?"
    } else {
        bytes(function)
    };
    let pieces = [
        bytes(file),
        line,
        function,
        b": Assertion `",
        bytes(assertion),
        b"' failed.\n",
    ];
    crate::stdio::write_all(crate::stdio::errors(), &pieces);
    abort()
}
