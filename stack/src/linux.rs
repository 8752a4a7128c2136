//! On Linux: one fixed stack, whose bounds the C library knows.

use std::ffi::c_int;
use std::io;
use std::mem::MaybeUninit;
use std::ops::Range;

use crate::{Settings, Usage};

/// Room for a `pthread_attr_t` on any architecture.
type Attributes = MaybeUninit<[u64; 16]>;

unsafe extern "C" {
    safe fn pthread_self() -> usize;
    fn pthread_getattr_np(thread: usize, attributes: &mut Attributes) -> c_int;
    fn pthread_attr_getstack(attributes: &Attributes, base: &mut usize, size: &mut usize) -> c_int;
    fn pthread_attr_destroy(attributes: &mut Attributes) -> c_int;
}

/// What `std` gives a thread.
const USUAL_STACK: usize = 2 << 20;

thread_local! {
    static BOUNDS: Range<usize> = find_bounds();
}

fn find_bounds() -> Range<usize> {
    let (mut attributes, mut base, mut size) = (Attributes::uninit(), 0, 0);
    // SAFETY: the attributes are read only once they have been filled in.
    unsafe {
        // For the main thread it needs /proc. Without that, count from the first call.
        if pthread_getattr_np(pthread_self(), &mut attributes) != 0 {
            return here() - USUAL_STACK..here();
        }
        pthread_attr_getstack(&attributes, &mut base, &mut size);
        pthread_attr_destroy(&mut attributes);
    }
    base..base + size
}

#[inline(always)]
fn here() -> usize {
    let local = 0u8;
    std::hint::black_box(&raw const local).addr()
}

/// The bytes in use, and all bytes.
#[inline]
fn measure() -> (usize, usize) {
    BOUNDS.with(|stack| (stack.end.saturating_sub(here()), stack.len()))
}

#[inline]
pub fn is_deeper_than(soft_budget: usize) -> bool {
    let (depth, size) = measure();
    depth > soft_budget.min(size - size / 4)
}

pub fn ensure(_bytes: usize, f: &mut dyn FnMut()) {
    f()
}

pub fn usage() -> Usage {
    let (depth, size) = measure();
    Usage {
        depth,
        segments: 1,
        held: size,
        peak: size,
        splits: 0,
    }
}

pub fn defaults() -> Settings {
    Settings {
        first_segment: USUAL_STACK,
        min_segment: USUAL_STACK,
        max_segment: USUAL_STACK,
        extra_reserve: 0,
        budget: USUAL_STACK,
        check_only: true,
    }
}

pub fn set_defaults(_settings: &Settings) -> io::Result<()> {
    let reason = "only Stacklet's stacks have settings";
    Err(io::Error::new(io::ErrorKind::Unsupported, reason))
}

#[cfg(test)]
mod tests {
    use std::hint::black_box;
    use std::thread::Builder;

    /// Recurses until the check fails, and returns the depth there.
    fn descend(soft_budget: usize) -> usize {
        match crate::check_depth(soft_budget) {
            Ok(()) => black_box(descend(soft_budget)),
            Err(_) => crate::usage().depth,
        }
    }

    #[test]
    fn a_check_fails_at_the_soft_budget_or_before_the_stack_ends() {
        for (soft_budget, expected) in [(100 << 10, 100), (usize::MAX, 768)] {
            let thread = Builder::new().stack_size(1 << 20);
            let depth = thread.spawn(move || descend(soft_budget)).unwrap();
            let kib = depth.join().unwrap() >> 10;
            assert!(kib.abs_diff(expected) < 8, "{kib}");
        }
    }
}
