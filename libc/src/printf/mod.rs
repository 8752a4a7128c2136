//! The `printf` family.

mod decimal;
mod float;
mod format;
mod spec;

pub use format::format;

use crate::entry::VaList;
use crate::errno;
use crate::malloc::malloc;
use crate::stdio::{self, File, Writer};
use core::ffi::{CStr, c_char, c_int};
use core::{fmt, ptr};

/// Fills an array, and drops what does not fit.
pub struct Bounded {
    next: *mut u8,
    room: usize,
}

impl Bounded {
    /// `start` must have room for `room` bytes, or for all that is written.
    pub unsafe fn new(start: *mut c_char, room: usize) -> Self {
        Self {
            next: start.cast(),
            room,
        }
    }

    pub fn room(&self) -> usize {
        self.room
    }

    pub fn put(&mut self, bytes: &[u8]) {
        let count = bytes.len().min(self.room);
        // SAFETY: `new` was promised the room. Programs do print a buffer into itself.
        unsafe { ptr::copy(bytes.as_ptr(), self.next, count) };
        self.next = self.next.wrapping_add(count);
        self.room -= count;
    }
}

impl fmt::Write for Bounded {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.put(text.as_bytes());
        Ok(())
    }
}

/// As much of `text` as fits in `buffer`, which must not be empty.
pub fn to_c_string<'a>(buffer: &'a mut [u8], text: fmt::Arguments) -> &'a CStr {
    let room = buffer
        .len()
        .checked_sub(1)
        .expect("room for the terminator");
    let start = buffer.as_mut_ptr().cast();
    // SAFETY: the text and its terminator stay within `buffer`.
    unsafe {
        let mut bounded = Bounded::new(start, room);
        let _ = fmt::write(&mut bounded, text);
        *bounded.next = 0;
        CStr::from_ptr(start)
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn vsnprintf(
    buffer: *mut c_char,
    size: usize,
    text: *const c_char,
    list: &mut VaList,
) -> c_int {
    let mut bounded = Bounded::new(buffer, size.saturating_sub(1));
    let length = format(text, list, &mut |bytes| bounded.put(bytes));
    if size > 0 {
        *bounded.next = 0;
    }
    length
}

#[unsafe(no_mangle)]
unsafe extern "C" fn vsprintf(
    buffer: *mut c_char,
    text: *const c_char,
    list: &mut VaList,
) -> c_int {
    vsnprintf(buffer, usize::MAX, text, list)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn vasprintf(
    result: *mut *mut c_char,
    text: *const c_char,
    list: &mut VaList,
) -> c_int {
    let Ok(length) = usize::try_from(format(text, &mut list.clone(), &mut |_| {})) else {
        return -1;
    };
    *result = malloc(length + 1).cast();
    if (*result).is_null() {
        -1
    } else {
        vsnprintf(*result, length + 1, text, list)
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn vfprintf(file: &File, text: *const c_char, list: &mut VaList) -> c_int {
    let mut writer = Writer::new(file);
    let length = format(text, list, &mut |bytes| writer.put(bytes));
    if writer.finish() { length } else { -1 }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn vprintf(text: *const c_char, list: &mut VaList) -> c_int {
    vfprintf(stdio::output(), text, list)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn vdprintf(
    descriptor: c_int,
    text: *const c_char,
    list: &mut VaList,
) -> c_int {
    match stdio::by_descriptor(descriptor) {
        Some(file) => vfprintf(file, text, list),
        None => errno::fail(errno::EBADF, -1),
    }
}

variadic!(printf(1) => vprintf);
variadic!(fprintf(2) => vfprintf);
variadic!(dprintf(2) => vdprintf);
variadic!(sprintf(2) => vsprintf);
variadic!(snprintf(3) => vsnprintf);
variadic!(asprintf(2) => vasprintf);
