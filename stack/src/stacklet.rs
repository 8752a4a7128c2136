//! On Stacklet: the functions of `<stacklet.h>`.

use std::ffi::{CStr, c_int};
use std::io;

use crate::{Settings, Usage};

type Closure<'a> = &'a mut dyn FnMut();

unsafe extern "C" {
    safe fn stacklet_check_depth(soft_budget: usize) -> c_int;
    safe fn stacklet_get_usage() -> Usage;
    safe fn stacklet_get_defaults() -> Settings;
    safe fn stacklet_set_defaults(settings: &Settings) -> c_int;
    fn stacklet_check_settings(settings: &Settings, reason: *mut u8, size: usize) -> c_int;
}

unsafe extern "C-unwind" {
    fn stacklet_ensure(
        bytes: usize,
        function: unsafe extern "C-unwind" fn(*mut ()) -> usize,
        argument: *mut (),
    ) -> usize;
}

#[inline]
pub fn is_deeper_than(soft_budget: usize) -> bool {
    stacklet_check_depth(soft_budget) != 0
}

pub fn ensure(bytes: usize, mut f: Closure<'_>) {
    unsafe extern "C-unwind" fn call(f: *mut ()) -> usize {
        // SAFETY: it is the `f` below.
        unsafe { (*f.cast::<Closure<'_>>())() };
        0
    }
    // SAFETY: `call` gets the argument that it expects, while that lives.
    unsafe { stacklet_ensure(bytes, call, (&raw mut f).cast()) };
}

pub fn usage() -> Usage {
    stacklet_get_usage()
}

pub fn defaults() -> Settings {
    stacklet_get_defaults()
}

pub fn set_defaults(settings: &Settings) -> io::Result<()> {
    if stacklet_set_defaults(settings) == 0 {
        return Ok(());
    }
    let mut reason = [0; 128];
    // SAFETY: the size is that of the buffer.
    unsafe { stacklet_check_settings(settings, reason.as_mut_ptr(), reason.len()) };
    let reason = CStr::from_bytes_until_nul(&reason).unwrap_or_default();
    let reason = reason.to_string_lossy().into_owned();
    Err(io::Error::new(io::ErrorKind::InvalidInput, reason))
}
