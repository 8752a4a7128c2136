//! Writing text into an array that may be too short for it.

use core::ffi::{CStr, c_char};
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

    /// Ends the text. There must be a byte for that beyond the room.
    pub unsafe fn terminate(self) {
        *self.next = 0;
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
        bounded.terminate();
        CStr::from_ptr(start)
    }
}
