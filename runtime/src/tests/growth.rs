//! The sizes of new segments, and spares.

use super::*;
use crate::grow::{SMALL_STACK, SPARES};

#[test]
fn segments_double_up_to_the_maximum() {
    let thread = Thread::new(|settings| settings.max_segment = 8192, false);
    for _ in 0..6 {
        thread.split(8, 0);
    }
    assert_eq!(live_sizes(), [2048, 4096, 8192, 8192, 8192, 8192]);
}

#[test]
fn a_large_stack_grows_by_at_most_half() {
    let thread = Thread::plain();
    (0..4).for_each(|_| _ = thread.split(8, 0));
    while thread.current().bytes() < Settings::DEFAULT.max_segment {
        let before = thread.current().total.get();
        thread.split(8, 0);
        assert!(thread.current().bytes() <= (before / 2).max(SMALL_STACK));
    }
    assert!(ALLOCATIONS.get() < 20);
}

#[test]
fn a_loop_across_as_many_boundaries_as_there_are_spares_allocates_once() {
    let thread = Thread::plain();
    for _ in 0..10 {
        (0..SPARES).for_each(|_| _ = thread.split(8, 0));
        (0..SPARES).for_each(|_| thread.leave());
    }
    assert_eq!(ALLOCATIONS.get(), SPARES);
}

#[test]
fn a_spare_that_holds_the_frame_but_not_the_arguments_is_replaced() {
    let thread = Thread::plain();
    thread.split(8, 0);
    thread.leave();
    thread.split(8, 4096);
    assert_eq!((ALLOCATIONS.get(), live_sizes().len()), (2, 1));
}
