//! The functions of `include/stacklet.h`, where they and their types are documented.

use crate::bounded::to_c_string;
use crate::errno::{EINVAL, ENOMEM};
use crate::pthread::{self, Routine, Thread, Word};
use core::ffi::{c_int, c_void};
use core::sync::atomic::{AtomicPtr, Ordering::SeqCst};
use stacklet_kernel::stack::{self, Cause};
use stacklet_kernel::thread::{self, Builder};

#[repr(C)]
struct Usage {
    depth: usize,
    segments: usize,
    held: usize,
    peak: usize,
    splits: u64,
}

#[unsafe(no_mangle)]
extern "C" fn stacklet_get_usage() -> Usage {
    let stack::Usage {
        depth,
        segments,
        held,
        peak,
        splits,
        ..
    } = stack::usage();
    Usage {
        depth,
        segments,
        held,
        peak,
        splits,
    }
}

#[repr(C)]
struct Statistics {
    segments_allocated: usize,
    segments_live: usize,
    alloca_heap_blocks: usize,
    alloca_blocks_live: usize,
}

#[unsafe(no_mangle)]
extern "C" fn stacklet_get_statistics() -> Statistics {
    let stack::Statistics {
        segments_allocated,
        segments_live,
        alloca_heap_blocks,
        alloca_blocks_live,
        ..
    } = stack::statistics();
    Statistics {
        segments_allocated,
        segments_live,
        alloca_heap_blocks,
        alloca_blocks_live,
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn stacklet_ensure(bytes: usize, function: Routine, argument: Word) -> Word {
    stack::ensure(bytes, || function(argument))
}

#[unsafe(no_mangle)]
extern "C" fn stacklet_check_depth(soft_budget: usize) -> c_int {
    stack::check_depth(soft_budget).map_or(ENOMEM, |()| 0)
}

#[repr(C)]
struct Settings {
    first_segment: usize,
    min_segment: usize,
    max_segment: usize,
    extra_reserve: usize,
    budget: usize,
    check_only: bool,
}

impl From<&Settings> for stack::Settings {
    fn from(given: &Settings) -> Self {
        let mut settings = Self::DEFAULT;
        settings.first_segment = given.first_segment;
        settings.min_segment = given.min_segment;
        settings.max_segment = given.max_segment;
        settings.extra_reserve = given.extra_reserve;
        settings.budget = given.budget;
        settings.check_only = given.check_only;
        settings
    }
}

#[unsafe(no_mangle)]
extern "C" fn stacklet_get_defaults() -> Settings {
    let stack::Settings {
        first_segment,
        min_segment,
        max_segment,
        extra_reserve,
        budget,
        check_only,
        ..
    } = stack::defaults();
    Settings {
        first_segment,
        min_segment,
        max_segment,
        extra_reserve,
        budget,
        check_only,
    }
}

#[unsafe(no_mangle)]
extern "C" fn stacklet_set_defaults(settings: &Settings) -> c_int {
    stack::set_defaults(settings.into()).map_or(EINVAL, |()| 0)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn stacklet_check_settings(
    settings: &Settings,
    reason: *mut u8,
    size: usize,
) -> c_int {
    let Err(error) = stack::Settings::from(settings).validate() else {
        return 0;
    };
    if size > 0 {
        to_c_string(
            core::slice::from_raw_parts_mut(reason, size),
            format_args!("{error}"),
        );
    }
    EINVAL
}

#[unsafe(no_mangle)]
unsafe extern "C" fn stacklet_thread_create(
    result: *mut Thread,
    settings: &Settings,
    routine: Routine,
    argument: Word,
) -> c_int {
    pthread::spawn(
        result,
        Builder::new().stack(settings.into()),
        false,
        routine,
        argument,
    )
}

#[unsafe(no_mangle)]
unsafe extern "C" fn stacklet_set_large_stack(bytes: usize) -> c_int {
    stack::set_large_stack(bytes).map_or(EINVAL, |()| 0)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn stacklet_set_argument_bytes(bytes: usize) -> c_int {
    stack::set_argument_bytes(bytes).map_or(EINVAL, |()| 0)
}

#[repr(C)]
struct Overflow {
    thread: Thread,
    cause: c_int,
    requested: usize,
    depth: usize,
    pc: usize,
}

type Handler = extern "C" fn(&Overflow);

static HANDLER: AtomicPtr<c_void> = AtomicPtr::new(core::ptr::null_mut());

fn call_handler(thread: &thread::Thread, overflow: &stack::Overflow) {
    let stack::Overflow {
        cause,
        requested,
        depth,
        site,
        ..
    } = *overflow;
    let cause = match cause {
        Cause::Budget => 1,
        Cause::NoMemory => 2,
        Cause::Fixed => 3,
        Cause::Unchecked => 4,
        _ => 0,
    };
    // SAFETY: a handler is stored before this function is installed, and null never is.
    let handler = unsafe { core::mem::transmute::<*mut c_void, Handler>(HANDLER.load(SeqCst)) };
    handler(&Overflow {
        thread: thread::raw::address(thread),
        cause,
        requested,
        depth,
        pc: site.pc,
    });
}

#[unsafe(no_mangle)]
extern "C" fn stacklet_set_overflow_handler(handler: Option<Handler>) {
    if let Some(handler) = handler {
        HANDLER.store(handler as *mut c_void, SeqCst);
    }
    stack::set_overflow_handler(handler.and(Some(call_handler)));
}
