//! `errno`, with Linux's numbers, and its messages.

use crate::bounded::to_c_string;
use crate::local::local;
use crate::string::copy_truncated;
use core::ffi::{CStr, c_char, c_int};

macro_rules! errors {
    ($($number:literal $($name:ident)? : $message:literal,)*) => {
        $($(#[allow(dead_code, reason = "some are only for `rust-std`")] pub const $name: c_int = $number;)?)*

        fn known_message(code: c_int) -> Option<&'static CStr> {
            match code {
                $($number => Some($message),)*
                _ => None,
            }
        }
    };
}

errors! {
    0: c"Success",
    1 EPERM: c"Operation not permitted",
    2 ENOENT: c"No such file or directory",
    3: c"No such process",
    4: c"Interrupted system call",
    5: c"Input/output error",
    6: c"No such device or address",
    7: c"Argument list too long",
    8: c"Exec format error",
    9 EBADF: c"Bad file descriptor",
    10: c"No child processes",
    11 EAGAIN: c"Resource temporarily unavailable",
    12 ENOMEM: c"Cannot allocate memory",
    13: c"Permission denied",
    14: c"Bad address",
    15: c"Block device required",
    16 EBUSY: c"Device or resource busy",
    17 EEXIST: c"File exists",
    18: c"Invalid cross-device link",
    19 ENODEV: c"No such device",
    20 ENOTDIR: c"Not a directory",
    21: c"Is a directory",
    22 EINVAL: c"Invalid argument",
    23: c"Too many open files in system",
    24: c"Too many open files",
    25 ENOTTY: c"Inappropriate ioctl for device",
    26: c"Text file busy",
    27: c"File too large",
    28 ENOSPC: c"No space left on device",
    29 ESPIPE: c"Illegal seek",
    30 EROFS: c"Read-only file system",
    31: c"Too many links",
    32: c"Broken pipe",
    33 EDOM: c"Numerical argument out of domain",
    34 ERANGE: c"Numerical result out of range",
    35 EDEADLK: c"Resource deadlock avoided",
    36: c"File name too long",
    37: c"No locks available",
    38 ENOSYS: c"Function not implemented",
    39: c"Directory not empty",
    40: c"Too many levels of symbolic links",
    61: c"No data available",
    75 EOVERFLOW: c"Value too large for defined data type",
    84 EILSEQ: c"Invalid or incomplete multibyte or wide character",
    95 ENOTSUP: c"Operation not supported",
    110 ETIMEDOUT: c"Connection timed out",
    125: c"Operation canceled",
    130 EOWNERDEAD: c"Owner died",
}

pub fn get() -> c_int {
    local().errno.get()
}

pub fn set(code: c_int) {
    local().errno.set(code);
}

/// Sets `errno` and gives back `result`, the value by which the function reports failure.
pub fn fail<T>(code: c_int, result: T) -> T {
    set(code);
    result
}

/// The usual result of a C function: 0, or -1 with `errno` set.
pub fn status(result: Result<(), c_int>) -> c_int {
    result.map_or_else(|code| fail(code, -1), |()| 0)
}

/// The result of a function that gives a count or a descriptor: that, or -1 with `errno` set.
pub fn count(result: Result<usize, c_int>) -> isize {
    result.map_or_else(|code| fail(code, -1), |count| count as isize)
}

/// Holds the longest "Unknown error N".
pub type MessageBuffer = [u8; 32];

pub fn message(code: c_int, buffer: &mut MessageBuffer) -> &CStr {
    known_message(code).unwrap_or_else(|| to_c_string(buffer, format_args!("Unknown error {code}")))
}

#[unsafe(no_mangle)]
extern "C" fn __errno_location() -> *mut c_int {
    local().errno.as_ptr()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn strerror(code: c_int) -> *const c_char {
    static mut UNKNOWN: MessageBuffer = [0; _];
    strerror_r(code, (&raw mut UNKNOWN).cast(), size_of::<MessageBuffer>())
}

/// The GNU form.
#[unsafe(no_mangle)]
unsafe extern "C" fn strerror_r(code: c_int, buffer: *mut c_char, size: usize) -> *const c_char {
    if let Some(message) = known_message(code) {
        return message.as_ptr();
    }
    __xpg_strerror_r(code, buffer, size);
    buffer
}

/// The POSIX form of `strerror_r`.
#[unsafe(no_mangle)]
unsafe extern "C" fn __xpg_strerror_r(code: c_int, buffer: *mut c_char, size: usize) -> c_int {
    let scratch = &mut [0; _];
    let text = message(code, scratch).to_bytes();
    copy_truncated(buffer, size, text);
    match known_message(code) {
        None => EINVAL,
        Some(_) if text.len() >= size => ERANGE,
        Some(_) => 0,
    }
}
