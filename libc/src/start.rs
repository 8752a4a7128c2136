//! How a C program starts.

use crate::environment::ENVIRON;
use crate::process::finish;
use alloc::{ffi::CString, vec::Vec};
use core::ffi::{c_char, c_int};
use core::ptr;
use core::sync::atomic::Ordering::Relaxed;
use stacklet_kernel::env;

unsafe extern "C" {
    fn main(count: c_int, arguments: *mut *mut c_char, environment: *mut *mut c_char) -> c_int;
}

/// Calls C's `main`, then its exit handlers and destructors. Returns the exit status.
pub fn start() -> i32 {
    // Programs may write to their arguments.
    let arguments = env::raw_args().map(|argument| CString::from(argument).into_raw());
    let arguments = arguments
        .chain([ptr::null_mut()])
        .collect::<Vec<_>>()
        .leak();
    // SAFETY: both lists end in null, and stay for as long as the program runs.
    let status = unsafe {
        main(
            arguments.len() as c_int - 1,
            arguments.as_mut_ptr(),
            ENVIRON.load(Relaxed),
        )
    };
    finish();
    status
}
