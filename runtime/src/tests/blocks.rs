//! Allocas on the heap, and when they are freed.

use super::*;

#[test]
fn a_function_whose_alloca_keeps_missing_gets_a_segment_that_holds_it() {
    let thread = Thread::plain();
    let room_at_each_call = (0..20).map(|_| {
        let splits = thread.current().top() - 8 < thread.current().limit.get();
        if splits {
            thread.split(8, 0);
        }
        let (frame, room) = (thread.call(0), thread.current().room());
        if room < 5000 {
            frame.alloca(5000);
            thread.stack.release_blocks::<Host>(frame.slot() as usize);
        }
        if splits {
            thread.leave();
        }
        room
    });
    assert!(room_at_each_call.last().unwrap() > 5000);
    assert_eq!(live_sizes(), [8192]);
}

#[test]
fn blocks_of_one_frame_stay_until_it_returns() {
    let thread = Thread::plain();
    let outer = thread.call(0);
    outer.alloca(100);
    let inner = thread.call(64);
    (0..3).for_each(|_| _ = inner.alloca(1000));
    assert_eq!((live_sizes().len(), inner.returns_to()), (4, RELEASE));
    assert_eq!(
        thread.stack.release_blocks::<Host>(inner.slot() as usize),
        CALLER
    );
    assert_eq!((live_sizes().len(), outer.returns_to()), (1, RELEASE));
}

#[test]
fn blocks_of_a_frame_that_left_unseen_go_at_the_next_alloca() {
    let thread = Thread::plain();
    for depth in [64, 64, 64, 0] {
        thread.call(depth).alloca(1000);
        assert_eq!(live_sizes().len(), 1);
    }
}

#[test]
fn rewinding_frees_newer_blocks_and_undoes_the_diversion_with_the_last() {
    let thread = Thread::plain();
    let frame = thread.call(0);
    (0..3).for_each(|_| _ = frame.alloca(1000));
    frame.rewind(1);
    assert_eq!((live_sizes().len(), frame.returns_to()), (1, RELEASE));
    frame.rewind(0);
    assert_eq!((live_sizes().len(), frame.returns_to()), (0, CALLER));
}

#[test]
fn an_array_declared_again_frees_its_last_turn_and_what_came_after() {
    let thread = Thread::plain();
    let frame = thread.call(0);
    let declare = |pc| {
        let (sp, fp) = (frame.1, frame.1);
        // SAFETY: the frame is on the current segment.
        unsafe {
            let stack = &thread.stack;
            stack.free_earlier_array::<Host>(Site { pc, sp, fp }, RELEASE);
            stack.allocate_block::<Host>(20_000, Site { pc, sp, fp }, RELEASE);
        }
        live_sizes().len()
    };
    assert_eq!([1, 2, 3, 3, 2, 3, 1].map(declare), [1, 2, 3, 3, 2, 3, 1]);
    assert_eq!(frame.returns_to(), RELEASE);
}
