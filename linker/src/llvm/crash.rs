//! LLVM crashes on some valid IR. That must end the command with a message and its own status.

use std::ffi::c_int;
use std::sync::Once;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::api::REMARK;

unsafe extern "C" {
    fn signal(number: c_int, handler: Option<extern "C" fn(c_int)>) -> usize;
    fn raise(number: c_int) -> c_int;
    fn write(descriptor: c_int, bytes: *const u8, len: usize) -> isize;
    fn _exit(status: c_int) -> !;
}

/// SIGILL, SIGTRAP, SIGABRT, SIGFPE and SIGSEGV.
const CRASHES: [c_int; 5] = [4, 5, 6, 8, 11];
const STANDARD_ERROR: c_int = 2;
const MESSAGE: &str = "stacklet: LLVM crashed on this program; \
    look for IR that is not meant for x86-64, or try another optimisation level";

static WATCHES: AtomicUsize = AtomicUsize::new(0);

/// While one of these lives, a crash is taken to be LLVM's.
pub(super) struct Watch(());

impl Watch {
    pub fn start() -> Self {
        static INSTALL: Once = Once::new();
        INSTALL.call_once(|| {
            for number in CRASHES {
                // SAFETY: the handler calls only what a handler may.
                unsafe { signal(number, Some(report)) };
            }
        });
        WATCHES.fetch_add(1, Relaxed);
        Self(())
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        WATCHES.fetch_sub(1, Relaxed);
    }
}

extern "C" fn report(number: c_int) {
    // SAFETY: a handler may call all of these. No handler stands for the default action.
    unsafe {
        if WATCHES.load(Relaxed) > 0 {
            for text in [MESSAGE, REMARK.get().map_or("", String::as_str), "\n"] {
                write(STANDARD_ERROR, text.as_ptr(), text.len());
            }
            _exit(125);
        }
        signal(number, None);
        raise(number);
    }
}
