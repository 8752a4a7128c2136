//! Opening, closing and positioning streams.

use super::stream::{self, Device, O_ACCMODE, O_APPEND, O_RDONLY, O_WRONLY, Stream};
use super::{AT_END, FAILED, File, STANDARD, descriptor};
use crate::errno::{self, EBADF, EINVAL};
use crate::string::bytes;
use alloc::sync::Arc;
use core::ffi::{c_char, c_int, c_long};
use core::ptr;

/// A `FILE *` is one reference to its file, and a descriptor is another.
fn allocate(stream: Result<Stream, c_int>) -> *const File {
    match stream {
        Ok(stream) => Arc::into_raw(Arc::new(File::new(stream))),
        Err(code) => errno::fail(code, ptr::null()),
    }
}

fn open_stream(name: &[u8], mode: &[u8]) -> Result<Stream, c_int> {
    const SEEK_END: c_int = 2;
    let mut stream = Stream::open(name, stream::flags_of_mode(mode)?)?;
    if stream.append && !stream.is_readable() {
        // The console has no position, and needs none.
        let _ = stream.seek(0, SEEK_END);
    }
    Ok(stream)
}

fn standard_descriptor(file: *const File) -> Option<usize> {
    STANDARD.iter().position(|standard| ptr::eq(standard, file))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn fopen(name: *const c_char, mode: *const c_char) -> *const File {
    allocate(open_stream(bytes(name), bytes(mode)))
}
aliases!(fopen64 => fopen);

#[unsafe(no_mangle)]
extern "C" fn tmpfile() -> *const File {
    allocate(Ok(Stream::new(Device::Memory(stream::empty()), true, true)))
}
aliases!(tmpfile64 => tmpfile);

/// With no name it would change the mode, and text and binary are the same.
#[unsafe(no_mangle)]
unsafe extern "C" fn freopen(
    name: *const c_char,
    mode: *const c_char,
    file: &File,
) -> Option<&File> {
    if name.is_null() {
        let wants_to_write = !bytes(mode).starts_with(b"r") || bytes(mode).contains(&b'+');
        let same = wants_to_write == file.stream.lock().is_writable();
        return if same {
            Some(file)
        } else {
            errno::fail(EBADF, None)
        };
    }
    match open_stream(bytes(name), bytes(mode)) {
        Ok(stream) => file.replace(stream),
        Err(code) => {
            file.replace(Stream::CLOSED);
            return errno::fail(code, None);
        }
    }
    Some(file)
}
aliases!(freopen64 => freopen);

#[unsafe(no_mangle)]
unsafe extern "C" fn fdopen(number: c_int, mode: *const c_char) -> *const File {
    let opened = descriptor::with_file(number, |file| {
        let flags = stream::flags_of_mode(bytes(mode))?;
        let mut stream = file.stream.lock();
        let access = flags & O_ACCMODE;
        if (access != O_WRONLY && !stream.is_readable())
            || (access != O_RDONLY && !stream.is_writable())
        {
            return Err(EINVAL);
        }
        stream.append |= flags & O_APPEND != 0;
        drop(stream);
        Ok(descriptor::shared_file(number).map_or(ptr::from_ref(file), Arc::into_raw))
    });
    opened.unwrap_or_else(|code| errno::fail(code, ptr::null()))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn fclose(file: *const File) -> c_int {
    match standard_descriptor(file) {
        Some(_) => (*file).replace(Stream::CLOSED),
        None => descriptor::forget(&Arc::from_raw(file)),
    }
    0
}

#[unsafe(no_mangle)]
unsafe extern "C" fn fileno(file: *const File) -> c_int {
    errno::count(standard_descriptor(file).map_or_else(
        || {
            Arc::increment_strong_count(file);
            descriptor::number(Arc::from_raw(file))
        },
        Ok,
    )) as c_int
}

#[unsafe(no_mangle)]
unsafe extern "C" fn remove(name: *const c_char) -> c_int {
    errno::status(stream::relink(bytes(name), None))
}
aliases!(unlink => remove);

#[unsafe(no_mangle)]
unsafe extern "C" fn rename(name: *const c_char, new_name: *const c_char) -> c_int {
    errno::status(stream::relink(bytes(name), Some(bytes(new_name))))
}

/// Only input can be waiting.
#[unsafe(no_mangle)]
extern "C" fn fflush(file: Option<&File>) -> c_int {
    if let Some(file) = file.filter(|file| !file.has(super::TO_OUTPUT | super::TO_ERRORS)) {
        file.stream.lock().unread();
    }
    0
}
aliases!(fflush_unlocked => fflush);

/// Every mode lets output appear early, so unbuffered output satisfies all three.
#[unsafe(no_mangle)]
extern "C" fn setvbuf(_file: &File, _buffer: *mut c_char, mode: c_int, _size: usize) -> c_int {
    errno::status((0..=2).contains(&mode).then_some(()).ok_or(EINVAL))
}
aliases!(setbuf, setlinebuf => fflush);

fn seek(file: &File, offset: c_long, whence: c_int) -> c_int {
    errno::status(
        file.stream
            .lock()
            .seek(offset, whence)
            .inspect(|()| file.clear(AT_END)),
    )
}

#[unsafe(no_mangle)]
extern "C" fn fseek(file: &File, offset: c_long, whence: c_int) -> c_int {
    seek(file, offset, whence)
}
aliases!(fseeko, fseeko64 => fseek);

#[unsafe(no_mangle)]
extern "C" fn ftell(file: &File) -> c_long {
    file.stream
        .lock()
        .tell()
        .map_or_else(|code| errno::fail(code, -1), |position| position as c_long)
}
aliases!(ftello, ftello64 => ftell);

#[unsafe(no_mangle)]
extern "C" fn rewind(file: &File) {
    seek(file, 0, 0);
    file.clear(FAILED);
}

#[unsafe(no_mangle)]
extern "C" fn fgetpos(file: &File, position: &mut c_long) -> c_int {
    errno::status(
        file.stream
            .lock()
            .tell()
            .map(|here| *position = here as c_long),
    )
}
aliases!(fgetpos64 => fgetpos);

#[unsafe(no_mangle)]
extern "C" fn fsetpos(file: &File, position: &c_long) -> c_int {
    seek(file, *position, 0)
}
aliases!(fsetpos64 => fsetpos);
