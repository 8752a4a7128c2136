//! The program as a process: symbols by name, its image and its signals.

use crate::entropy::getrandom;
use crate::errno::{self, EINVAL, ENOENT, ENOSYS};
use crate::process::abort;
use crate::signal::{DEFAULT, HANDLERS};
use crate::string::bytes;
use crate::system_call::gettid;
use core::ffi::{c_char, c_int, c_void};
use core::ptr;
use core::sync::atomic::Ordering::SeqCst;
use core::time::Duration;
use stacklet_kernel::thread;

/// Crates look up the functions that an old glibc lacks. One that is not found has a fallback.
#[unsafe(no_mangle)]
unsafe extern "C" fn dlsym(_library: *const c_void, name: *const c_char) -> *const () {
    match bytes(name) {
        b"getrandom" => getrandom as _,
        b"gettid" => gettid as _,
        _ => ptr::null(),
    }
}

/// There is no parent, and no user but root.
extern "C" fn zero() -> c_int {
    0
}
aliases!(getppid, getuid, geteuid, getgid, getegid => zero);
// There is never a fork, so the handlers need not be kept.
aliases!(pthread_atfork, __register_atfork => zero);

/// `std` reads a version out of it to work round old glibcs, and does not if it finds none.
#[unsafe(no_mangle)]
extern "C" fn gnu_get_libc_version() -> *const c_char {
    c"stacklet".as_ptr()
}

#[unsafe(no_mangle)]
extern "C" fn getauxval(key: usize) -> usize {
    const AT_PAGESZ: usize = 6;
    match key {
        AT_PAGESZ => 4096,
        _ => errno::fail(ENOENT, 0),
    }
}

/// No signal ever ends it.
#[unsafe(no_mangle)]
pub extern "C" fn pause() -> ! {
    loop {
        thread::sleep(Duration::MAX);
    }
}

/// `struct sigaction`
#[repr(C)]
#[derive(Default)]
struct Action {
    handler: usize,
    _mask_flags_and_restorer: [usize; 18],
}

/// It only tells. A handler that was set here would wait for signals that never come.
#[unsafe(no_mangle)]
unsafe extern "C" fn sigaction(number: c_int, new: *const Action, old: *mut Action) -> c_int {
    const SIGBUS: c_int = 7;
    const SIGSEGV: c_int = 11;
    let Some(handler) = HANDLERS.get(number as usize) else {
        return errno::fail(EINVAL, -1);
    };
    if !new.is_null() {
        return errno::fail(ENOSYS, -1);
    }
    let handler = match (number, handler.load(SeqCst)) {
        // The kernel reports faults and aborts. If `std` saw no handler for them, it would map a
        // signal stack for every thread, to report overflows on.
        (SIGBUS | SIGSEGV, DEFAULT) => abort as *const () as usize,
        (_, handler) => handler,
    };
    if !old.is_null() {
        old.write(Action {
            handler,
            ..Action::default()
        });
    }
    0
}

/// `Elf64_Phdr`
#[repr(C)]
struct Segment {
    kind: u32,
    _flags_and_offset: [u32; 3],
    address: usize,
    _physical_address_and_file_size: [usize; 2],
    size: usize,
    _align: usize,
}

/// The start of `struct dl_phdr_info`.
#[repr(C)]
struct Module<'a> {
    bias: usize,
    name: *const c_char,
    segments: &'a Segment,
    count: u16,
}

/// A backtrace asks which file its addresses belong to. The image's own headers are not loaded, so
/// this describes it as one segment.
#[unsafe(no_mangle)]
unsafe extern "C" fn dl_iterate_phdr(
    visit: unsafe extern "C" fn(&Module, usize, *mut c_void) -> c_int,
    data: *mut c_void,
) -> c_int {
    const PT_LOAD: u32 = 1;
    unsafe extern "C" {
        safe static __stacklet_image_start: u8;
        safe static __stacklet_image_end: u8;
    }
    let address = &raw const __stacklet_image_start as usize;
    let segment = Segment {
        kind: PT_LOAD,
        address,
        size: &raw const __stacklet_image_end as usize - address,
        ..core::mem::zeroed()
    };
    let module = Module {
        bias: 0,
        name: c"".as_ptr(),
        segments: &segment,
        count: 1,
    };
    visit(&module, size_of::<Module>(), data)
}
