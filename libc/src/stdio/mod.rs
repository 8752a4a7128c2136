//! `FILE` and the standard streams.
//!
//! Output is never held back between calls, so none is lost when a program aborts or hangs.
//! Console output takes no lock here either: the kernel keeps each write in one piece.

pub mod descriptor;
mod open;
mod read;
pub mod stream;
mod write;

pub use descriptor::{read_descriptor, with_file};
pub use read::{fgets, fread};
pub use write::{Writer, write_all};

use crate::errno;
use crate::lock::Lock;
use core::ffi::c_int;
use core::sync::atomic::{AtomicI32, AtomicPtr, Ordering::Relaxed};
use stacklet_kernel::io;
use stream::{Device, Stream};

pub const EOF: c_int = -1;

/// The bits of `File::flags`. The header's inline functions test the first two.
const AT_END: c_int = 0x10;
const FAILED: c_int = 0x20;
const TO_OUTPUT: c_int = 0x1;
const TO_ERRORS: c_int = 0x2;

/// It starts as glibc's does, since `getc_unlocked` and its kin are inlined into programs.
#[repr(C)]
pub struct File {
    flags: AtomicI32,
    /// The ends of glibc's buffers. Empty ones send inlined code to `__uflow` and `__overflow`.
    buffers: [usize; 6],
    pub stream: Lock<Stream>,
}

impl File {
    pub const fn new(stream: Stream) -> Self {
        Self {
            flags: AtomicI32::new(Self::initial_flags(&stream)),
            buffers: [0; 6],
            stream: Lock::new(stream),
        }
    }

    const fn initial_flags(stream: &Stream) -> c_int {
        match stream.device {
            Device::Output if stream.is_writable() => TO_OUTPUT,
            Device::Errors if stream.is_writable() => TO_ERRORS,
            _ => 0,
        }
    }

    fn replace(&self, stream: Stream) {
        let mut held = self.stream.lock();
        self.flags.store(Self::initial_flags(&stream), Relaxed);
        drop(core::mem::replace(&mut *held, stream));
    }

    fn is_closed(&self) -> bool {
        !self.has(TO_OUTPUT | TO_ERRORS) && self.stream.lock().is_closed()
    }

    fn has(&self, flag: c_int) -> bool {
        self.flags.load(Relaxed) & flag != 0
    }

    fn clear(&self, flags: c_int) {
        self.flags.fetch_and(!flags, Relaxed);
    }

    /// Records an error in the stream and in `errno`.
    fn check<T>(&self, result: Result<T, c_int>) -> Option<T> {
        result
            .inspect_err(|&code| {
                self.flags.fetch_or(FAILED, Relaxed);
                errno::set(code);
            })
            .ok()
    }

    /// Tells whether it succeeded.
    fn write(&self, bytes: &[u8]) -> bool {
        if self.has(TO_OUTPUT) {
            io::write_stdout(bytes);
        } else if self.has(TO_ERRORS) {
            io::write_stderr(bytes);
        } else {
            return self.check(self.stream.lock().write(bytes)).is_some();
        }
        true
    }
}

/// By file descriptor.
static STANDARD: [File; 3] = [
    File::new(Stream::new(Device::Input, true, false)),
    File::new(Stream::new(Device::Output, false, true)),
    File::new(Stream::new(Device::Errors, false, true)),
];

/// Defines a standard stream's variable, to which programs may assign, and a function to read it.
macro_rules! standard {
    ($function:ident, $variable:literal, $descriptor:literal) => {
        pub fn $function() -> &'static File {
            #[unsafe(export_name = $variable)]
            static VARIABLE: AtomicPtr<File> =
                AtomicPtr::new((&raw const STANDARD[$descriptor]).cast_mut());
            // SAFETY: a program that assigns to the variable must keep an open stream in it.
            unsafe { &*VARIABLE.load(Relaxed) }
        }
    };
}
standard!(input, "stdin", 0);
standard!(output, "stdout", 1);
standard!(errors, "stderr", 2);

#[unsafe(no_mangle)]
extern "C" fn feof(file: &File) -> c_int {
    file.has(AT_END).into()
}
aliases!(feof_unlocked => feof);

#[unsafe(no_mangle)]
extern "C" fn ferror(file: &File) -> c_int {
    file.has(FAILED).into()
}
aliases!(ferror_unlocked => ferror);

#[unsafe(no_mangle)]
extern "C" fn clearerr(file: &File) {
    file.clear(AT_END | FAILED);
}
aliases!(clearerr_unlocked => clearerr);
