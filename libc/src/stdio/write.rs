//! Writing to streams.

use super::{EOF, File, errors, output};
use crate::errno;
use crate::string::{array, bytes};
use alloc::vec::Vec;
use core::ffi::{c_char, c_int};

/// Gathers the pieces of one call into one write, so that threads do not mix their lines.
pub struct Writer<'a> {
    file: &'a File,
    failed: bool,
    /// The older bytes, once there are too many for `recent`.
    spilled: Vec<u8>,
    recent: [u8; 160],
    length: usize,
}

/// A call that prints more than this is written in parts.
const MOST_GATHERED: usize = 64 << 10;

impl<'a> Writer<'a> {
    pub fn new(file: &'a File) -> Self {
        Self {
            file,
            failed: false,
            spilled: Vec::new(),
            recent: [0; _],
            length: 0,
        }
    }

    pub fn put(&mut self, bytes: &[u8]) {
        if let Some(room) = self.recent.get_mut(self.length..self.length + bytes.len()) {
            room.copy_from_slice(bytes);
            self.length += bytes.len();
        } else {
            self.spill(bytes);
        }
    }

    /// Moves `recent`, then `bytes`, to the heap. If they cannot go there, writes everything.
    fn spill(&mut self, bytes: &[u8]) {
        let recent = &self.recent[..core::mem::take(&mut self.length)];
        let more = recent.len() + bytes.len();
        if self.spilled.len() + more <= MOST_GATHERED && self.spilled.try_reserve(more).is_ok() {
            self.spilled.extend_from_slice(recent);
            self.spilled.extend_from_slice(bytes);
        } else {
            self.failed |= ![&self.spilled[..], recent, bytes]
                .iter()
                .all(|part| self.file.write(part));
            self.spilled.clear();
        }
    }

    /// Tells whether everything was written.
    pub fn finish(&mut self) -> bool {
        if self.spilled.is_empty() {
            return self.file.write(&self.recent[..self.length]) && !self.failed;
        }
        self.spill(b"");
        self.file.write(&self.spilled) && !self.failed
    }
}

pub fn write_all(file: &File, pieces: &[&[u8]]) -> bool {
    let mut writer = Writer::new(file);
    pieces.iter().for_each(|piece| writer.put(piece));
    writer.finish()
}

#[unsafe(no_mangle)]
extern "C" fn fputc(character: c_int, file: &File) -> c_int {
    if file.write(&[character as u8]) {
        (character as u8).into()
    } else {
        EOF
    }
}
aliases!(putc, putc_unlocked, fputc_unlocked, _IO_putc => fputc);

#[unsafe(no_mangle)]
extern "C" fn __overflow(file: &File, character: c_int) -> c_int {
    fputc(character, file)
}

#[unsafe(no_mangle)]
extern "C" fn putchar(character: c_int) -> c_int {
    fputc(character, output())
}
aliases!(putchar_unlocked => putchar);

#[unsafe(no_mangle)]
unsafe extern "C" fn fputs(text: *const c_char, file: &File) -> c_int {
    if file.write(bytes(text)) { 1 } else { EOF }
}
aliases!(fputs_unlocked => fputs);

#[unsafe(no_mangle)]
unsafe extern "C" fn puts(text: *const c_char) -> c_int {
    let text = bytes(text);
    if write_all(output(), &[text, b"\n"]) {
        (text.len() + 1).try_into().unwrap_or(c_int::MAX)
    } else {
        EOF
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn fwrite(
    buffer: *const c_char,
    size: usize,
    count: usize,
    file: &File,
) -> usize {
    if size > 0 && file.write(array(buffer, size * count)) {
        count
    } else {
        0
    }
}
aliases!(fwrite_unlocked => fwrite);

#[unsafe(no_mangle)]
unsafe extern "C" fn perror(subject: *const c_char) {
    let subject = if subject.is_null() {
        b""
    } else {
        bytes(subject)
    };
    let colon: &[u8] = if subject.is_empty() { b"" } else { b": " };
    write_all(
        errors(),
        &[
            subject,
            colon,
            errno::message(errno::get(), &mut [0; _]).to_bytes(),
            b"\n",
        ],
    );
}
