//! What C code expects to have happened before `main`.

use alloc::vec::Vec;
use core::ffi::{CStr, c_char, c_int};

use crate::api::env;

/// glibc passes it the arguments of `main`, and Rust's `std` takes its own from there.
type Constructor = unsafe extern "C" fn(c_int, *const *const c_char, *const *const c_char);

/// An `R_X86_64_IRELATIVE` relocation: a function whose address a resolver chooses at run time.
#[repr(C)]
struct Indirect {
    slot: *mut usize,
    _kind: u64,
    resolver: unsafe extern "C" fn() -> usize,
}

// The linker puts each table between two of these.
unsafe extern "C" {
    static __rela_iplt_start: [Indirect; 0];
    static __rela_iplt_end: [Indirect; 0];
    static __init_array_start: [Constructor; 0];
    static __init_array_end: [Constructor; 0];
}

/// Runs once, on the main thread.
pub(crate) fn run() {
    // SAFETY: the tables are the linker's, and their functions expect to be called now.
    unsafe {
        for function in table(&raw const __rela_iplt_start, &raw const __rela_iplt_end) {
            function.slot.write((function.resolver)());
        }
        let constructors = table(&raw const __init_array_start, &raw const __init_array_end);
        if constructors.is_empty() {
            return;
        }
        let arguments = env::raw_args().map(CStr::as_ptr).chain([core::ptr::null()]);
        let arguments = arguments.collect::<Vec<_>>().leak();
        let count = arguments.len() - 1;
        for constructor in constructors {
            // The null that ends the arguments also serves as an empty environment.
            constructor(count as c_int, arguments.as_ptr(), &arguments[count]);
        }
    }
}

/// # Safety
///
/// There are `T`s from `start` to `end`.
unsafe fn table<T>(start: *const [T; 0], end: *const [T; 0]) -> &'static [T] {
    // The compiler must not take them for two empty objects.
    let [start, end] = core::hint::black_box([start as usize, end as usize]);
    // SAFETY: the caller's promise.
    unsafe { core::slice::from_raw_parts(start as *const T, (end - start) / size_of::<T>()) }
}
