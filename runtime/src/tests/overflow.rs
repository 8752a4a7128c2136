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

#[test]
fn a_spare_is_not_reused_past_the_budget() {
    let thread = Thread::new(|settings| settings.budget = 100_000, false);
    thread.split(8, 0);
    thread.leave();
    thread.call(0).alloca(98_500);
    assert_eq!(thread.spares(), 0);
    assert_eq!(
        thread.overflow_in(|| _ = thread.split(1400, 0)),
        Cause::Budget
    );
}

#[test]
fn a_bulky_spare_is_not_charged_to_a_small_call() {
    let thread = Thread::new(|settings| settings.budget = 4 << 20, false);
    for _ in 0..2 {
        thread.split(3 << 20, 0);
        thread.leave();
    }
    assert_eq!(ALLOCATIONS.get(), 1);
    thread.split(8, 0);
    thread.split((3 << 20) + 100_000, 0);
    assert!(thread.stack.peak() <= 4 << 20);
}

#[test]
fn a_wish_is_refused_where_a_split_would_overflow_or_use_much_of_the_budget() {
    let is_granted = |adjust: fn(&mut Settings), largest| {
        let thread = Thread::new(adjust, false);
        LARGEST_ALLOWED.set(largest);
        thread.stack.wish::<Host>(thread.request(4096, false));
        assert_eq!(
            thread.stack.grants_wishes.get(),
            thread.current().prev.is_some()
        );
        thread.stack.grants_wishes.get()
    };
    assert!(is_granted(|_| {}, usize::MAX));
    assert!(!is_granted(|_| {}, 4096));
    assert!(!is_granted(|it| it.check_only = true, usize::MAX));
    assert!(!is_granted(|it| it.budget = 64 << 10, usize::MAX));
    assert!(!is_granted(|it| it.max_segment = 2048, usize::MAX));
}
