//! ISO C's signals. Only `raise` and `abort` send them, which is all that the standard asks.

use crate::errno::{self, EINVAL};
use core::ffi::c_int;
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use stacklet_kernel::process;

pub const SIGABRT: c_int = 6;
const SIGKILL: c_int = 9;
const SIGCHLD: c_int = 17;
const SIGCONT: c_int = 18;
const SIGSTOP: c_int = 19;
const SIGURG: c_int = 23;
const SIGWINCH: c_int = 28;

pub const DEFAULT: usize = 0;
const IGNORE: usize = 1;
const FAILURE: usize = usize::MAX;

pub static HANDLERS: [AtomicUsize; 65] = [const { AtomicUsize::new(DEFAULT) }; _];

/// Runs the handler of a valid signal, and tells whether the program had set one.
pub fn deliver(number: c_int) -> bool {
    let handler = HANDLERS[number as usize].load(SeqCst);
    if !matches!(handler, DEFAULT | IGNORE) {
        // SAFETY: the program gave this address to `signal` as such a function.
        unsafe { core::mem::transmute::<usize, extern "C" fn(c_int)>(handler)(number) };
    }
    handler != DEFAULT
}

#[unsafe(no_mangle)]
unsafe extern "C" fn signal(number: c_int, handler: usize) -> usize {
    match HANDLERS.get(number as usize) {
        Some(slot) if !matches!(number, 0 | SIGKILL | SIGSTOP) && handler != FAILURE => {
            slot.swap(handler, SeqCst)
        }
        _ => errno::fail(EINVAL, FAILURE),
    }
}
// What strict ISO modes call. They leave it open whether a handler stays set.
aliases!(__sysv_signal => signal);

#[unsafe(no_mangle)]
extern "C" fn raise(number: c_int) -> c_int {
    match number {
        _ if number as usize >= HANDLERS.len() => errno::fail(EINVAL, -1),
        _ if deliver(number) => 0,
        0 | SIGCHLD | SIGCONT | SIGURG | SIGWINCH => 0,
        SIGABRT => process::abort(),
        // The status that a shell would show.
        _ => process::exit(128 + number),
    }
}
