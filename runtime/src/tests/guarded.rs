//! Guarded segments: who gets one, and what touching it costs.

use super::*;

const LARGE: usize = 64 << 10;

impl Thread {
    fn call_unchecked(&self) -> SegmentRef {
        self.stack.grow::<Host>(self.request(LARGE, true));
        self.current()
    }

    fn touch(&self, address: usize, sp: usize) {
        // SAFETY: no code runs on it.
        unsafe {
            self.stack.touch::<Host>(
                address,
                Site {
                    sp,
                    ..Site::default()
                },
            )
        }
    }
}

#[test]
fn unchecked_code_never_gets_an_ordinary_spare() {
    let thread = Thread::plain();
    thread.split(4 * LARGE, 0);
    thread.leave();
    let segment = thread.call_unchecked();
    assert!(segment.is_guarded() && segment.room() > LARGE);
    assert!(segment.limit.get() - segment.base > Host::GUARDED_RESERVE);
    assert!(thread.stack.peak() < Host::GUARDED_RESERVE);
}

#[test]
fn the_reserve_counts_as_it_is_touched_and_goes_with_the_return() {
    let thread = Thread::new(|settings| settings.budget = 500_000, false);
    let top = thread.call_unchecked().top();
    thread.touch(top - LARGE, top - LARGE);
    thread.leave();
    assert_eq!((thread.spares(), thread.call_unchecked().top()), (1, top));
    thread.touch(top - 400_000, top - 400_000);
    assert!((400_000..401_000).contains(&thread.stack.peak()));
    let cause = thread.overflow_in(|| thread.touch(top - 500_000, top - 500_000));
    assert_eq!(cause, Cause::Budget);
    thread.leave();
    assert_eq!(thread.spares(), 0);
}

#[test]
fn the_guard_tells_an_overflow_from_a_wild_pointer() {
    let thread = Thread::plain();
    let segment = thread.call_unchecked();
    let (base, far) = (segment.base, segment.base - (1 << 33));
    for (address, sp) in [(base - 8, base), (base - 8, far), (far, far)] {
        assert_eq!(
            thread.overflow_in(|| thread.touch(address, sp)),
            Cause::Unchecked
        );
    }
    for address in [0, base - 8] {
        thread.touch(address, segment.top());
    }
}

#[test]
fn an_older_segment_at_a_lower_address_is_no_guard() {
    let thread = Thread::plain();
    // Freeing this opens a place on the other side, whichever way the host's heap grows.
    let mut hole = Some(Vec::<u8>::with_capacity(
        2 * Host::GUARDED_RESERVE + 4 * LARGE,
    ));
    let mut older = thread.call_unchecked();
    for _ in 0..8 {
        drop(std::hint::black_box(hole.take()));
        let newer = thread.call_unchecked();
        if older.top() < newer.base {
            return thread.touch(older.top() - LARGE, older.top() - LARGE);
        }
        older = newer;
    }
    panic!("each segment lay below the one before");
}
