//! What `_FORTIFY_SOURCE` turns calls into. Each function is told the size of its destination, and
//! aborts rather than pass it.

use crate::entry::VaList;
use crate::printf::{vasprintf, vdprintf, vfprintf, vsnprintf};
use crate::process::die;
use crate::stdio::{self, File};
use crate::string::{self, bytes, bytes_within, copy_terminated};
use core::ffi::{c_char, c_int};
use core::ptr;

#[unsafe(no_mangle)]
extern "C" fn __chk_fail() -> ! {
    die(format_args!("*** buffer overflow detected ***"))
}

#[unsafe(no_mangle)]
extern "C" fn __stack_chk_fail() -> ! {
    die(format_args!("*** stack smashing detected ***"))
}

fn require(needed: usize, room: usize) {
    if needed > room {
        __chk_fail();
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __memmove_chk(
    to: *mut u8,
    from: *const u8,
    size: usize,
    room: usize,
) -> *mut u8 {
    require(size, room);
    ptr::copy(from, to, size);
    to
}
aliases!(__memcpy_chk => __memmove_chk);

#[unsafe(no_mangle)]
unsafe extern "C" fn __mempcpy_chk(
    to: *mut u8,
    from: *const u8,
    size: usize,
    room: usize,
) -> *mut u8 {
    __memmove_chk(to, from, size, room).add(size)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __memset_chk(to: *mut u8, byte: c_int, size: usize, room: usize) -> *mut u8 {
    require(size, room);
    to.write_bytes(byte as u8, size);
    to
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __explicit_bzero_chk(to: *mut u8, size: usize, room: usize) {
    __memset_chk(to, 0, size, room);
}

/// Writes `text` after the first `used` bytes, and returns the terminator's address.
unsafe fn append(to: *mut c_char, used: usize, text: &[u8], room: usize) -> *mut c_char {
    require(used + text.len() + 1, room);
    copy_terminated(to.add(used), text)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __stpcpy_chk(
    to: *mut c_char,
    from: *const c_char,
    room: usize,
) -> *mut c_char {
    append(to, 0, bytes(from), room)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __strcpy_chk(
    to: *mut c_char,
    from: *const c_char,
    room: usize,
) -> *mut c_char {
    append(to, 0, bytes(from), room);
    to
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __strcat_chk(
    to: *mut c_char,
    from: *const c_char,
    room: usize,
) -> *mut c_char {
    __strncat_chk(to, from, usize::MAX, room)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __strncat_chk(
    to: *mut c_char,
    from: *const c_char,
    limit: usize,
    room: usize,
) -> *mut c_char {
    append(
        to,
        bytes_within(to, room).len(),
        bytes_within(from, limit),
        room,
    );
    to
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __stpncpy_chk(
    to: *mut c_char,
    from: *const c_char,
    size: usize,
    room: usize,
) -> *mut c_char {
    require(size, room);
    string::stpncpy(to, from, size)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __strncpy_chk(
    to: *mut c_char,
    from: *const c_char,
    size: usize,
    room: usize,
) -> *mut c_char {
    __stpncpy_chk(to, from, size, room);
    to
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __strlcpy_chk(
    to: *mut c_char,
    from: *const c_char,
    size: usize,
    room: usize,
) -> usize {
    require(size, room);
    string::strlcpy(to, from, size)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __strlcat_chk(
    to: *mut c_char,
    from: *const c_char,
    size: usize,
    room: usize,
) -> usize {
    require(size, room);
    string::strlcat(to, from, size)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __fgets_chk(
    line: *mut c_char,
    room: usize,
    size: c_int,
    file: &File,
) -> *mut c_char {
    require(size.max(0) as usize, room);
    stdio::fgets(line, size, file)
}
aliases!(__fgets_unlocked_chk => __fgets_chk);

#[unsafe(no_mangle)]
unsafe extern "C" fn __fread_chk(
    buffer: *mut u8,
    room: usize,
    size: usize,
    count: usize,
    file: &File,
) -> usize {
    require(size.saturating_mul(count), room);
    stdio::fread(buffer, size, count, file)
}
aliases!(__fread_unlocked_chk => __fread_chk);

#[unsafe(no_mangle)]
unsafe extern "C" fn __read_chk(
    descriptor: c_int,
    buffer: *mut u8,
    size: usize,
    room: usize,
) -> isize {
    require(size, room);
    stdio::read_descriptor(descriptor, buffer, size)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __vsprintf_chk(
    to: *mut c_char,
    _level: c_int,
    room: usize,
    text: *const c_char,
    list: &mut VaList,
) -> c_int {
    let length = vsnprintf(to, room, text, list);
    require((i64::from(length) + 1) as usize, room);
    length
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __vsnprintf_chk(
    to: *mut c_char,
    size: usize,
    _level: c_int,
    room: usize,
    text: *const c_char,
    list: &mut VaList,
) -> c_int {
    require(size, room);
    vsnprintf(to, size, text, list)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __vprintf_chk(_level: c_int, text: *const c_char, list: &mut VaList) -> c_int {
    vfprintf(stdio::output(), text, list)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __vfprintf_chk(
    file: &File,
    _level: c_int,
    text: *const c_char,
    list: &mut VaList,
) -> c_int {
    vfprintf(file, text, list)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __vdprintf_chk(
    descriptor: c_int,
    _level: c_int,
    text: *const c_char,
    list: &mut VaList,
) -> c_int {
    vdprintf(descriptor, text, list)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __vasprintf_chk(
    result: *mut *mut c_char,
    _level: c_int,
    text: *const c_char,
    list: &mut VaList,
) -> c_int {
    vasprintf(result, text, list)
}

variadic!(__printf_chk(2) => __vprintf_chk);
variadic!(__fprintf_chk(3) => __vfprintf_chk);
variadic!(__dprintf_chk(3) => __vdprintf_chk);
variadic!(__asprintf_chk(3) => __vasprintf_chk);
variadic!(__sprintf_chk(4) => __vsprintf_chk);
variadic!(__snprintf_chk(5) => __vsnprintf_chk);
