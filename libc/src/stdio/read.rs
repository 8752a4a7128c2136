//! Reading from streams.

use super::stream::Stream;
use super::{AT_END, EOF, File, input};
use crate::cursor::Input;
use crate::errno::{self, EINVAL, ENOMEM};
use crate::lock::Guard;
use crate::malloc::realloc;
use core::ffi::{c_char, c_int};
use core::sync::atomic::Ordering::Relaxed;
use core::{ptr, slice};

/// A locked stream.
pub struct Reader<'a> {
    file: &'a File,
    stream: Guard<'a, Stream>,
}

impl File {
    pub fn reader(&self) -> Reader<'_> {
        Reader {
            file: self,
            stream: self.stream.lock(),
        }
    }
}

impl Reader<'_> {
    pub fn if_readable(self) -> Option<Self> {
        self.stream.is_readable().then_some(self)
    }

    /// Reads past what is ahead, and records the end or an error, for which it returns 0.
    fn fetch(&mut self, buffer: &mut [u8]) -> usize {
        if self.file.has(AT_END) {
            return 0;
        }
        let count = self.file.check(self.stream.read(buffer));
        if count == Some(0) {
            self.file.flags.fetch_or(AT_END, Relaxed);
        }
        count.unwrap_or(0)
    }

    #[inline(never)]
    fn refill(&mut self) {
        let mut buffer = [0; 512];
        if self
            .file
            .check(
                self.stream
                    .ahead
                    .try_reserve(buffer.len())
                    .map_err(|_| ENOMEM),
            )
            .is_some()
        {
            let count = self.fetch(&mut buffer);
            self.stream.ahead.extend(&buffer[..count]);
        }
    }

    fn next(&mut self) -> Option<u8> {
        self.take_if(|_| true)
    }

    /// Fills `size` bytes at `start` as far as the input goes.
    pub unsafe fn fill(&mut self, start: *mut u8, size: usize) -> usize {
        let buffer = if size == 0 {
            &mut []
        } else {
            slice::from_raw_parts_mut(start, size)
        };
        let mut filled = size.min(self.stream.ahead.len());
        for (slot, byte) in buffer.iter_mut().zip(self.stream.ahead.drain(..filled)) {
            *slot = byte;
        }
        while filled < size {
            match self.fetch(&mut buffer[filled..]) {
                0 => break,
                count => filled += count,
            }
        }
        filled
    }
}

impl Input for Reader<'_> {
    fn peek(&mut self) -> Option<u8> {
        if self.stream.ahead.is_empty() {
            self.refill();
        }
        self.stream.ahead.front().copied()
    }

    fn advance(&mut self) {
        self.stream.ahead.pop_front();
    }
}

#[unsafe(no_mangle)]
extern "C" fn fgetc(file: &File) -> c_int {
    file.reader().next().map_or(EOF, c_int::from)
}
aliases!(getc, getc_unlocked, fgetc_unlocked, _IO_getc, __uflow => fgetc);

#[unsafe(no_mangle)]
extern "C" fn getchar() -> c_int {
    fgetc(input())
}
aliases!(getchar_unlocked => getchar);

#[unsafe(no_mangle)]
extern "C" fn ungetc(character: c_int, file: &File) -> c_int {
    let mut stream = file.stream.lock();
    if character == EOF || stream.ahead.try_reserve(1).is_err() {
        return EOF;
    }
    stream.ahead.push_front(character as u8);
    file.clear(AT_END);
    (character as u8).into()
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn fgets(line: *mut c_char, size: c_int, file: &File) -> *mut c_char {
    let Some(room) = usize::try_from(size)
        .ok()
        .and_then(|size| size.checked_sub(1))
    else {
        return ptr::null_mut();
    };
    let mut reader = file.reader();
    let mut length = 0;
    while length < room
        && let Some(byte) = reader.next()
    {
        *line.add(length) = byte as c_char;
        length += 1;
        if byte == b'\n' {
            break;
        }
    }
    if length == 0 && room > 0 {
        return ptr::null_mut();
    }
    *line.add(length) = 0;
    line
}
aliases!(fgets_unlocked => fgets);

unsafe fn read_through(
    line: *mut *mut u8,
    capacity: *mut usize,
    delimiter: u8,
    file: &File,
) -> isize {
    if line.is_null() || capacity.is_null() {
        return errno::fail(EINVAL, -1);
    }
    if (*line).is_null() {
        *capacity = 0;
    }
    let mut reader = file.reader();
    let mut length = 0;
    loop {
        if *capacity < length + 2 {
            let larger = (2 * *capacity).max(120);
            let moved = realloc((*line).cast(), larger);
            if moved.is_null() {
                return -1;
            }
            (*line, *capacity) = (moved.cast(), larger);
        }
        let Some(byte) = reader.next() else { break };
        *(*line).add(length) = byte;
        length += 1;
        if byte == delimiter {
            break;
        }
    }
    if length == 0 {
        return -1;
    }
    *(*line).add(length) = 0;
    length as isize
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __getdelim(
    line: *mut *mut u8,
    capacity: *mut usize,
    delimiter: c_int,
    file: &File,
) -> isize {
    read_through(line, capacity, delimiter as u8, file)
}
aliases!(getdelim => __getdelim);

#[unsafe(no_mangle)]
unsafe extern "C" fn getline(line: *mut *mut u8, capacity: *mut usize, file: &File) -> isize {
    read_through(line, capacity, b'\n', file)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn fread(buffer: *mut u8, size: usize, count: usize, file: &File) -> usize {
    file.reader()
        .fill(buffer, size * count)
        .checked_div(size)
        .unwrap_or(0)
}
aliases!(fread_unlocked => fread);
