//! Landing pads that call large unchecked functions, which no other path of their frames calls.

use std::hint::black_box;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

unsafe extern "C" {
    safe fn unchecked_frame() -> i32;
    safe fn unchecked_recursion(depth: i64) -> i64;
}

static RECURSED: AtomicI64 = AtomicI64::new(0);

struct Cleanup;

impl Drop for Cleanup {
    #[inline(always)]
    fn drop(&mut self) {
        unchecked_frame();
        RECURSED.fetch_add(unchecked_recursion(100), Relaxed);
    }
}

#[inline(never)]
fn descend(levels: u32) {
    let cleanup = Cleanup;
    match black_box(levels) {
        0 => std::panic::resume_unwind(Box::new(())),
        _ => descend(levels - 1),
    }
    std::mem::forget(cleanup);
}

fn main() {
    assert!(std::panic::catch_unwind(|| descend(499)).is_err());
    println!("{}", RECURSED.load(Relaxed));
}
