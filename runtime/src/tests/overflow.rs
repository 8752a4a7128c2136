//! Running out of budget, of memory and of segment.

use super::*;

#[test]
fn short_of_memory_a_segment_is_smaller_and_then_the_thread_overflows() {
    let thread = Thread::new(|settings| settings.min_segment = 65536, false);
    LARGEST_ALLOWED.set(600);
    thread.split(8, 0);
    assert!(live_sizes()[0] <= 600);
    assert_eq!(
        thread.overflow_in(|| _ = thread.split(600, 0)),
        Cause::NoMemory
    );
}

#[test]
fn the_budget_is_used_up_and_never_passed() {
    let thread = Thread::new(|settings| settings.budget = 10_000, false);
    thread.call(0).alloca(3000);
    let cause = thread.overflow_in(|| (0..100).for_each(|_| _ = thread.split(8, 0)));
    assert_eq!(cause, Cause::Budget);
    assert!((9500..=10_000).contains(&thread.stack.peak()));
}

#[test]
fn absurd_sizes_overflow_even_with_no_budget() {
    let thread = Thread::new(|settings| settings.budget = usize::MAX, false);
    for size in [
        usize::MAX,
        usize::MAX - 15,
        usize::MAX - 500,
        usize::MAX / 2,
    ] {
        assert_eq!(
            thread.overflow_in(|| _ = thread.split(size, 8)),
            Cause::Budget
        );
        assert_eq!(
            thread.overflow_in(|| _ = thread.call(0).alloca(size)),
            Cause::Budget
        );
    }
}

#[test]
fn a_broken_tripwire_is_found() {
    let thread = Thread::new(|_| {}, true);
    thread.split(300, 0);
    let byte = (thread.current().base + usize::from(thread.current().tripwire) - 1) as *mut u8;
    // SAFETY: it is the tripwire's last byte, and is put back.
    unsafe {
        let tripwire = byte.replace(0);
        assert_eq!(thread.overflow_in(|| thread.leave()), Cause::Overrun);
        byte.write(tripwire);
    }
}
