//! `<string.h>` and `<strings.h>`. The kernel has `memcpy`, `memmove`, `memset`, `memcmp`, `bcmp`
//! and `strlen`, which Rust needs too.
//!
//! A search reads no further than its answer. So a loop of them along one long string is linear,
//! and an array with a bound needs no terminator.

use core::ffi::{CStr, c_char, c_int};
use core::{ptr, slice};

/// A string without its terminator.
pub unsafe fn bytes<'a>(string: *const c_char) -> &'a [u8] {
    CStr::from_ptr(string).to_bytes()
}

/// At most `limit` bytes of a string.
pub unsafe fn bytes_within<'a>(string: *const c_char, limit: usize) -> &'a [u8] {
    array(
        string,
        find(string, limit, |byte| byte == 0).unwrap_or(limit),
    )
}

/// An array, whose address may be null if it is empty.
pub unsafe fn array<'a>(start: *const c_char, length: usize) -> &'a [u8] {
    if length == 0 {
        &[]
    } else {
        slice::from_raw_parts(start.cast(), length)
    }
}

/// Writes `text` and a terminator, and returns the terminator's address.
pub unsafe fn copy_terminated(to: *mut c_char, text: &[u8]) -> *mut c_char {
    ptr::copy(text.as_ptr(), to.cast(), text.len());
    let end = to.add(text.len());
    *end = 0;
    end
}

/// Writes as much of `text` as fits in `size` bytes with a terminator.
pub unsafe fn copy_truncated(to: *mut c_char, size: usize, text: &[u8]) {
    if size > 0 {
        copy_terminated(to, &text[..text.len().min(size - 1)]);
    }
}

unsafe fn find(start: *const c_char, limit: usize, wanted: impl Fn(u8) -> bool) -> Option<usize> {
    (0..limit).find(|&index| wanted(*start.add(index) as u8))
}

/// The address of the first wanted byte, or of the terminator.
unsafe fn skip_to(mut at: *const c_char, wanted: impl Fn(u8) -> bool) -> *mut c_char {
    while *at != 0 && !wanted(*at as u8) {
        at = at.add(1);
    }
    at.cast_mut()
}

unsafe fn address(start: *const c_char, index: Option<usize>) -> *const c_char {
    index.map_or(ptr::null(), |index| start.add(index))
}

unsafe fn compare(a: *const u8, b: *const u8, limit: usize, fold: impl Fn(&u8) -> u8) -> c_int {
    for index in 0..limit {
        let (a, b) = (fold(&*a.add(index)), fold(&*b.add(index)));
        if a != b || a == 0 {
            return c_int::from(a) - c_int::from(b);
        }
    }
    0
}

unsafe fn search(
    text: *const c_char,
    needle: *const c_char,
    fold: impl Fn(&u8) -> u8,
) -> *const c_char {
    let length = bytes(needle).len();
    let mut at = text;
    while compare(at.cast(), needle.cast(), length, &fold) != 0 {
        if *at == 0 {
            return ptr::null();
        }
        at = at.add(1);
    }
    at
}

#[unsafe(no_mangle)]
unsafe extern "C" fn memchr(start: *const c_char, byte: c_int, size: usize) -> *const c_char {
    address(start, find(start, size, |found| found == byte as u8))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn memrchr(start: *const c_char, byte: c_int, size: usize) -> *const c_char {
    address(
        start,
        array(start, size)
            .iter()
            .rposition(|&found| found == byte as u8),
    )
}

#[unsafe(no_mangle)]
unsafe extern "C" fn memmem(
    start: *const c_char,
    size: usize,
    needle: *const c_char,
    length: usize,
) -> *const c_char {
    if length == 0 {
        return start;
    }
    let needle = array(needle, length);
    address(
        start,
        array(start, size)
            .windows(length)
            .position(|window| window == needle),
    )
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mempcpy(to: *mut u8, from: *const u8, size: usize) -> *mut u8 {
    ptr::copy_nonoverlapping(from, to, size);
    to.add(size)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn memccpy(
    to: *mut c_char,
    from: *const c_char,
    byte: c_int,
    size: usize,
) -> *const c_char {
    let through = find(from, size, |found| found == byte as u8).map(|index| index + 1);
    ptr::copy_nonoverlapping(from, to, through.unwrap_or(size));
    address(to, through)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn bcopy(from: *const u8, to: *mut u8, size: usize) {
    ptr::copy(from, to, size);
}

#[unsafe(no_mangle)]
unsafe extern "C" fn bzero(to: *mut u8, size: usize) {
    to.write_bytes(0, size);
}
aliases!(explicit_bzero => bzero);

#[unsafe(no_mangle)]
unsafe extern "C" fn strnlen(string: *const c_char, limit: usize) -> usize {
    bytes_within(string, limit).len()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn wcslen(string: *const u32) -> usize {
    // Volatile, or LLVM would turn this loop into a call to `wcslen`.
    (0..usize::MAX)
        .take_while(|&index| string.add(index).read_volatile() != 0)
        .count()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn strcpy(to: *mut c_char, from: *const c_char) -> *mut c_char {
    copy_terminated(to, bytes(from));
    to
}

#[unsafe(no_mangle)]
unsafe extern "C" fn stpcpy(to: *mut c_char, from: *const c_char) -> *mut c_char {
    copy_terminated(to, bytes(from))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn strncpy(to: *mut c_char, from: *const c_char, size: usize) -> *mut c_char {
    stpncpy(to, from, size);
    to
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn stpncpy(to: *mut c_char, from: *const c_char, size: usize) -> *mut c_char {
    let length = bytes_within(from, size).len();
    ptr::copy(from, to, length);
    to.add(length).write_bytes(0, size - length);
    to.add(length)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn strcat(to: *mut c_char, from: *const c_char) -> *mut c_char {
    copy_terminated(to.add(bytes(to).len()), bytes(from));
    to
}

#[unsafe(no_mangle)]
unsafe extern "C" fn strncat(to: *mut c_char, from: *const c_char, limit: usize) -> *mut c_char {
    copy_terminated(to.add(bytes(to).len()), bytes_within(from, limit));
    to
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn strlcpy(to: *mut c_char, from: *const c_char, size: usize) -> usize {
    let text = bytes(from);
    copy_truncated(to, size, text);
    text.len()
}
aliases!(strxfrm => strlcpy);

#[unsafe(no_mangle)]
pub unsafe extern "C" fn strlcat(to: *mut c_char, from: *const c_char, size: usize) -> usize {
    let (used, text) = (bytes_within(to, size).len(), bytes(from));
    copy_truncated(to.add(used), size - used, text);
    used + text.len()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn strcmp(a: *const u8, b: *const u8) -> c_int {
    compare(a, b, usize::MAX, u8::clone)
}
aliases!(strcoll => strcmp);

#[unsafe(no_mangle)]
unsafe extern "C" fn strncmp(a: *const u8, b: *const u8, limit: usize) -> c_int {
    compare(a, b, limit, u8::clone)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn strcasecmp(a: *const u8, b: *const u8) -> c_int {
    compare(a, b, usize::MAX, u8::to_ascii_lowercase)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn strncasecmp(a: *const u8, b: *const u8, limit: usize) -> c_int {
    compare(a, b, limit, u8::to_ascii_lowercase)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn strchrnul(string: *const c_char, byte: c_int) -> *mut c_char {
    skip_to(string, |found| found == byte as u8)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn strchr(string: *const c_char, byte: c_int) -> *mut c_char {
    let at = skip_to(string, |found| found == byte as u8);
    if *at == byte as c_char {
        at
    } else {
        ptr::null_mut()
    }
}
aliases!(index => strchr);

#[unsafe(no_mangle)]
unsafe extern "C" fn strrchr(string: *const c_char, byte: c_int) -> *const c_char {
    let text = CStr::from_ptr(string).to_bytes_with_nul();
    address(string, text.iter().rposition(|&found| found == byte as u8))
}
aliases!(rindex => strrchr);

#[unsafe(no_mangle)]
unsafe extern "C" fn strstr(text: *const c_char, needle: *const c_char) -> *const c_char {
    search(text, needle, u8::clone)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn strcasestr(text: *const c_char, needle: *const c_char) -> *const c_char {
    search(text, needle, u8::to_ascii_lowercase)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn strspn(string: *const c_char, set: *const c_char) -> usize {
    let set = bytes(set);
    skip_to(string, |byte| !set.contains(&byte)).offset_from_unsigned(string)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn strcspn(string: *const c_char, set: *const c_char) -> usize {
    let set = bytes(set);
    skip_to(string, |byte| set.contains(&byte)).offset_from_unsigned(string)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn strpbrk(string: *mut c_char, set: *const c_char) -> *mut c_char {
    let at = string.add(strcspn(string, set));
    if *at == 0 { ptr::null_mut() } else { at }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn strsep(rest: *mut *mut c_char, separators: *const c_char) -> *mut c_char {
    let token = *rest;
    if !token.is_null() {
        *rest = strpbrk(token, separators);
        if !(*rest).is_null() {
            **rest = 0;
            *rest = (*rest).add(1);
        }
    }
    token
}

#[unsafe(no_mangle)]
unsafe extern "C" fn strtok_r(
    string: *mut c_char,
    separators: *const c_char,
    rest: *mut *mut c_char,
) -> *mut c_char {
    let start = if string.is_null() { *rest } else { string };
    if start.is_null() {
        return start;
    }
    let token = start.add(strspn(start, separators));
    *rest = token.add(strcspn(token, separators));
    if *token == 0 {
        return ptr::null_mut();
    }
    if **rest != 0 {
        **rest = 0;
        *rest = (*rest).add(1);
    }
    token
}

#[unsafe(no_mangle)]
unsafe extern "C" fn strtok(string: *mut c_char, separators: *const c_char) -> *mut c_char {
    static mut REST: *mut c_char = ptr::null_mut();
    strtok_r(string, separators, &raw mut REST)
}

#[unsafe(no_mangle)]
extern "C" fn ffs(bits: u32) -> u32 {
    ffsl(bits.into())
}

#[unsafe(no_mangle)]
extern "C" fn ffsl(bits: u64) -> u32 {
    if bits == 0 {
        0
    } else {
        bits.trailing_zeros() + 1
    }
}
aliases!(ffsll => ffsl);
