//! The `printf` family.

mod decimal;
mod float;
mod format;
mod spec;

pub use format::format;

use crate::bounded::Bounded;
use crate::entry::VaList;
use crate::errno;
use crate::malloc::malloc;
use crate::stdio::{self, File, Writer};
use core::ffi::{c_char, c_int};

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
        bounded.terminate();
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
    stdio::with_file(descriptor, |file| Ok(vfprintf(file, text, list)))
        .unwrap_or_else(|code| errno::fail(code, -1))
}

variadic!(printf(1) => vprintf);
variadic!(fprintf(2) => vfprintf);
variadic!(dprintf(2) => vdprintf);
variadic!(sprintf(2) => vsprintf);
variadic!(snprintf(3) => vsnprintf);
variadic!(asprintf(2) => vasprintf);
