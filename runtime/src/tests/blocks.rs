//! Allocas on the heap, and when they are freed.

use super::*;

#[test]
fn missed_allocas_leave_a_segment_as_it_was() {
    let thread = Thread::plain();
    let limit = thread.current().limit.get();
    for _ in 0..20 {
        let frame = thread.call(0);
        frame.alloca(5000);
        thread.stack.release_blocks::<Host>(frame.slot() as usize);
    }
    assert_eq!(thread.current().limit.get(), limit);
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

impl Frame<'_> {
    /// Declares the array at `pc`, and returns how many blocks are live.
    fn declare(&self, pc: usize) -> usize {
        let site = Site {
            pc,
            sp: self.1,
            fp: self.1,
        };
        // SAFETY: the frame is on the current segment.
        unsafe {
            self.0.stack.free_earlier_array::<Host>(site, RELEASE);
            self.0
                .stack
                .allocate_block::<Host>(20_000, site, RELEASE, true);
        }
        live_sizes().len()
    }
}

#[test]
fn an_array_declared_again_frees_its_last_turn_and_the_arrays_after_it() {
    let thread = Thread::plain();
    let frame = thread.call(0);
    let live = [1, 2, 3, 3, 2, 3, 1].map(|pc| frame.declare(pc));
    assert_eq!((live, frame.returns_to()), ([1, 2, 3, 3, 2, 3, 1], RELEASE));
}

#[test]
fn an_array_declared_again_leaves_allocas_and_the_way_back() {
    let thread = Thread::plain();
    let frame = thread.call(0);
    for allocas in 0..5 {
        assert_eq!(frame.declare(1), allocas + 1);
        frame.alloca(100);
    }
    assert_eq!(
        thread.stack.release_blocks::<Host>(frame.slot() as usize),
        CALLER
    );
}
