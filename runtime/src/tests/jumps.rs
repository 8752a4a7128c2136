//! Jumps that leave many segments at once.

use super::*;

#[test]
fn a_jump_frees_what_it_leaves_with_or_without_a_known_segment() {
    for is_known in [false, true] {
        let thread = Thread::plain();
        thread.split(8, 0);
        let (target, frame) = (thread.current(), thread.call(0));
        frame.alloca(100);
        thread.call(64).alloca(200);
        for _ in 0..5 {
            thread.split(8, 0);
            thread.call(0).alloca(300);
        }
        let site = Site {
            pc: 0,
            sp: frame.1,
            fp: frame.1,
        };
        // SAFETY: as the assembly passes it: the segment's address, or 0.
        let hint = unsafe { SegmentRef::from_top(if is_known { target.top() } else { 0 }) };
        thread.stack.resume::<Host>(hint, site);
        assert_eq!((thread.current(), live_sizes().len()), (target, 2));
    }
}
