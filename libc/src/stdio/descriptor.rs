//! File descriptors. A descriptor is a number for a `FILE`, so the two share one position.

use super::stream::{O_CREAT, O_TRUNC, O_WRONLY, Stream};
use super::{AT_END, File, STANDARD};
use crate::errno::{self, EBADF, ENOMEM, ENOTTY};
use crate::lock::Lock;
use crate::string::{array, bytes};
use alloc::{sync::Arc, vec::Vec};
use core::ffi::{c_char, c_int};
use core::ptr;

/// The files of the descriptors after the standard ones.
static TABLE: Lock<Vec<Option<Arc<File>>>> = Lock::new(Vec::new());

fn index_in_table(descriptor: c_int) -> usize {
    (descriptor as usize).wrapping_sub(STANDARD.len())
}

/// The file of a descriptor that is not a standard one.
pub fn shared_file(descriptor: c_int) -> Option<Arc<File>> {
    TABLE.lock().get(index_in_table(descriptor))?.clone()
}

/// Runs `f` on the file of a descriptor, which stays whole even if another thread closes it.
pub fn with_file<R>(
    descriptor: c_int,
    f: impl FnOnce(&File) -> Result<R, c_int>,
) -> Result<R, c_int> {
    let shared;
    f(match STANDARD.get(descriptor as usize) {
        Some(file) if file.is_closed() => return Err(EBADF),
        Some(file) => file,
        None => {
            shared = shared_file(descriptor).ok_or(EBADF)?;
            &shared
        }
    })
}

fn position_in(table: &[Option<Arc<File>>], file: &File) -> Option<usize> {
    let is_it = |entry: &Option<Arc<File>>| entry.as_deref().is_some_and(|it| ptr::eq(it, file));
    table.iter().position(is_it)
}

/// The descriptor of `file`, which gets one now if it has none.
pub fn number(file: Arc<File>) -> Result<usize, c_int> {
    let mut table = TABLE.lock();
    let known = position_in(&table, &file).or_else(|| table.iter().position(Option::is_none));
    let index = known.unwrap_or(table.len());
    if known.is_none() {
        table.try_reserve(1).map_err(|_| ENOMEM)?;
        table.push(None);
    }
    table[index] = Some(file);
    Ok(STANDARD.len() + index)
}

/// Frees the descriptor of `file`, if it has one.
pub fn forget(file: &File) {
    let mut table = TABLE.lock();
    if let Some(index) = position_in(&table, file) {
        table[index] = None;
    }
}

/// Gives a stream the lowest free descriptor. Programs redirect a standard stream in that way.
pub fn adopt(stream: Stream) -> Result<usize, c_int> {
    let table = TABLE.lock();
    if let Some(descriptor) = STANDARD.iter().position(File::is_closed) {
        STANDARD[descriptor].replace(stream);
        return Ok(descriptor);
    }
    drop(table);
    number(Arc::new(File::new(stream)))
}

pub fn open_descriptor(name: &[u8], flags: c_int) -> c_int {
    errno::count(Stream::open(name, flags).and_then(adopt)) as c_int
}

/// Files have no permissions, so it never looks at a third argument.
#[unsafe(no_mangle)]
unsafe extern "C" fn open(name: *const c_char, flags: c_int) -> c_int {
    open_descriptor(bytes(name), flags)
}
aliases!(__open_2, __open64_2 => open);
#[cfg(not(feature = "rust-std"))]
aliases!(open64 => open);

#[unsafe(no_mangle)]
unsafe extern "C" fn creat(name: *const c_char) -> c_int {
    open_descriptor(bytes(name), O_WRONLY | O_CREAT | O_TRUNC)
}
aliases!(creat64 => creat);

#[unsafe(no_mangle)]
pub extern "C" fn close(descriptor: c_int) -> c_int {
    errno::status(with_file(descriptor, |file| {
        forget(file);
        file.replace(Stream::CLOSED);
        Ok(())
    }))
}

pub unsafe fn read_descriptor(descriptor: c_int, buffer: *mut u8, size: usize) -> isize {
    errno::count(with_file(descriptor, |file| {
        let mut reader = file.reader().if_readable().ok_or(EBADF)?;
        // Only a stream stays at its end. A descriptor sees what has been written since.
        file.clear(AT_END);
        Ok(reader.fill(buffer, size))
    }))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn read(descriptor: c_int, buffer: *mut u8, size: usize) -> isize {
    read_descriptor(descriptor, buffer, size)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn write(descriptor: c_int, buffer: *const c_char, size: usize) -> isize {
    errno::count(with_file(descriptor, |file| {
        let is_written = file.write(array(buffer, size));
        is_written.then_some(size).ok_or_else(errno::get)
    }))
}

#[unsafe(no_mangle)]
extern "C" fn lseek(descriptor: c_int, offset: i64, whence: c_int) -> isize {
    errno::count(with_file(descriptor, |file| {
        let mut stream = file.stream.lock();
        stream.seek(offset, whence)?;
        file.clear(AT_END);
        stream.tell()
    }))
}
aliases!(lseek64 => lseek);

#[unsafe(no_mangle)]
extern "C" fn isatty(descriptor: c_int) -> c_int {
    let cause = with_file(descriptor, |_| Ok(ENOTTY));
    errno::fail(cause.unwrap_or(EBADF), 0)
}
