//! Stack walks, live values and patching. `include/stacklet/stackmap.h` describes each function.

use core::ffi::{c_int, c_void};
use core::mem::ManuallyDrop;

use stacklet_kernel::debug::stackmap::{Fallback, Patch, PatchError, Values};
use stacklet_kernel::debug::{self, End, Walk};
use stacklet_kernel::thread::raw;

use crate::pthread::{Thread, Word};

const DOES_NOT_FIT: c_int = -1;
const REFUSED: c_int = -2;

#[repr(C)]
struct Frame<'a> {
    pc: usize,
    sp: usize,
    is_after_boundary: c_int,
    values: Option<&'a Values<'a>>,
}

type Visit = unsafe extern "C" fn(&Frame<'_>, *mut c_void);

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn stacklet_print_backtrace() {
    debug::walk(|mut walk| {
        walk.next();
        debug::print_walk(walk);
    });
}

#[unsafe(no_mangle)]
unsafe extern "C" fn stacklet_walk(
    thread: Option<Thread>,
    visit: Visit,
    data: *mut c_void,
) -> c_int {
    let visit_all = |mut walk: Walk<'_>| {
        for frame in &mut walk {
            // A frame with several records is visited for each.
            let mut records = frame.values();
            let first = records.next();
            for values in core::iter::once(first).chain(records.map(Some)) {
                let frame = Frame {
                    pc: frame.pc(),
                    sp: frame.sp(),
                    is_after_boundary: frame.is_after_boundary().into(),
                    values: values.as_ref(),
                };
                visit(&frame, data);
            }
        }
        walk.end() == Some(End::Complete)
    };
    let handle = thread.map(|thread| ManuallyDrop::new(raw::from_raw::<Word>(thread)));
    status(match handle {
        Some(handle) => {
            debug::stop_world(|world| world.walk(handle.thread()).is_some_and(visit_all))
        }
        None => debug::walk(visit_all),
    })
}

fn status(is_done: bool) -> c_int {
    if is_done { 0 } else { REFUSED }
}

#[unsafe(no_mangle)]
extern "C" fn stacklet_values_id(values: &Values<'_>) -> u64 {
    values.record().id()
}

#[unsafe(no_mangle)]
extern "C" fn stacklet_values_count(values: &Values<'_>) -> usize {
    values.record().locations().len()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn stacklet_values_read(
    values: &Values<'_>,
    index: usize,
    out: *mut u64,
) -> c_int {
    status(values.read(index).map(|value| out.write(value)).is_ok())
}

#[unsafe(no_mangle)]
unsafe extern "C" fn stacklet_values_write(values: &Values<'_>, index: usize, value: u64) -> c_int {
    status(values.write(index, value).is_ok())
}

/// Patches every point with this id, and returns how many, or why not.
unsafe fn patch_all(id: u64, patch: Patch<'_>) -> c_int {
    let mut count = 0;
    for point in debug::points().filter(|point| point.id() == id) {
        match debug::patch(point, patch) {
            Ok(()) => count += 1,
            Err(PatchError::TooLong { .. }) => return DOES_NOT_FIT,
            Err(_) => return REFUSED,
        }
    }
    count
}

#[unsafe(no_mangle)]
unsafe extern "C" fn stacklet_patch_call(id: u64, target: *const ()) -> c_int {
    patch_all(id, Patch::Call(target))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn stacklet_patch_code(id: u64, code: *const u8, bytes: usize) -> c_int {
    // With no bytes, `code` may be null.
    let code = if bytes == 0 {
        &[]
    } else {
        core::slice::from_raw_parts(code, bytes)
    };
    patch_all(id, Patch::Code(code))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn stacklet_invalidate(id: u64, fallback: Fallback) -> c_int {
    patch_all(id, Patch::Invalidate(fallback))
}
