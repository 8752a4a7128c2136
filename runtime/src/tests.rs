//! The runtime's logic, on the host. A `Thread` here does by hand what the assembly does.

use std::alloc::{Layout, alloc, dealloc};
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr::NonNull;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::grow::{SMALL_STACK, SPARES, Split};
use crate::segment::SegmentRef;
use crate::{Cause, Overflow, Platform, Settings, Site, Stack, stress};

thread_local! {
    /// The size of each live allocation, by address.
    static LIVE: RefCell<BTreeMap<usize, usize>> = const { RefCell::new(BTreeMap::new()) };
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
    static LARGEST_ALLOWED: Cell<usize> = const { Cell::new(usize::MAX) };
}

struct Host;

// SAFETY: the memory is the global allocator's, and nothing here calls `on_system_stack`.
unsafe impl Platform for Host {
    fn allocate(bytes: usize) -> Option<NonNull<u8>> {
        let layout = Layout::from_size_align(bytes, 16).ok();
        let layout = layout.filter(|_| bytes <= LARGEST_ALLOWED.get())?;
        // SAFETY: the runtime never asks for 0 bytes.
        let memory = NonNull::new(unsafe { alloc(layout) })?;
        LIVE.with_borrow_mut(|live| live.insert(memory.as_ptr() as usize, bytes));
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        Some(memory)
    }

    unsafe fn release(memory: NonNull<u8>, bytes: usize) {
        let recorded = LIVE.with_borrow_mut(|live| live.remove(&(memory.as_ptr() as usize)));
        assert_eq!(recorded, Some(bytes));
        // SAFETY: it was allocated with this layout.
        unsafe { dealloc(memory.as_ptr(), Layout::from_size_align(bytes, 16).unwrap()) }
    }

    unsafe extern "C" fn on_system_stack() {
        unreachable!("only the assembly calls it");
    }

    fn overflow(_: &Stack, overflow: Overflow) -> ! {
        resume_unwind(Box::new(overflow))
    }
}

fn live_sizes() -> Vec<usize> {
    let mut sizes: Vec<_> = LIVE.with_borrow(|live| live.values().copied().collect());
    sizes.sort();
    sizes
}

const RELEASE: usize = 0x1111;
const CALLER: usize = 0x2222;

struct Thread {
    stack: Stack,
    _first_segment: Vec<u128>,
}

impl Thread {
    fn new(adjust: impl FnOnce(&mut Settings), stress: bool) -> Self {
        let mut settings = Settings::DEFAULT;
        adjust(&mut settings);
        settings.validate().unwrap();
        let bytes = settings.first_segment_bytes();
        let mut memory = vec![0u128; bytes / 16];
        let stack = Stack::new();
        let first = NonNull::new(memory.as_mut_ptr().cast()).unwrap();
        // SAFETY: the memory is large enough and aligned, and lives as long as the stack.
        unsafe {
            stack.start(
                NonNull::slice_from_raw_parts(first, bytes),
                &settings,
                stress,
            )
        };
        Self {
            stack,
            _first_segment: memory,
        }
    }

    fn plain() -> Self {
        Self::new(|_| {}, false)
    }

    fn current(&self) -> SegmentRef {
        self.stack.current()
    }

    /// `__morestack`'s way in. Returns the stack pointer at which the body starts.
    fn split(&self, frame: usize, arguments: usize) -> usize {
        let old = self.current();
        let site = Site {
            pc: 0,
            sp: old.top() - 8,
            fp: 0,
        };
        let split = Split {
            frame,
            arguments,
            site,
            wants_room: false,
        };
        if split.needs() < old.spare_room.get() {
            self.stack.current.set(old.next.get());
        } else {
            self.stack.grow::<Host>(split);
        }
        self.current().entered_from.set(site.sp - 16);
        stress::entry_sp(self.current().top(), &split)
    }

    /// And its way back.
    fn leave(&self) {
        if self.current().tidy.get() {
            self.stack.shrink::<Host>(Site::default());
        } else {
            self.stack.current.set(self.current().prev);
        }
    }

    fn spares(&self) -> usize {
        self.current().and_newer().count() - 1
    }

    /// A call that leaves its frame pointer `depth` bytes into the current segment.
    fn call(&self, depth: usize) -> Frame<'_> {
        let frame = Frame(self, self.current().top() - 16 - depth);
        // SAFETY: the slot is in the segment.
        unsafe { frame.slot().write(CALLER) };
        frame
    }

    fn overflow_in(&self, f: impl FnOnce()) -> Cause {
        let thrown = catch_unwind(AssertUnwindSafe(f)).expect_err("an overflow");
        thrown.downcast::<Overflow>().unwrap().cause
    }
}

/// Every test ends with nothing leaked.
impl Drop for Thread {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: no code ever ran on it.
            unsafe { self.stack.release::<Host>() };
            assert_eq!((live_sizes(), self.stack.block_bytes.get()), (vec![], 0));
        }
    }
}

/// A thread, and a frame pointer in it.
struct Frame<'a>(&'a Thread, usize);

impl Frame<'_> {
    fn slot(&self) -> *mut usize {
        (self.1 + 8) as *mut usize
    }

    fn returns_to(&self) -> usize {
        // SAFETY: `call` wrote it.
        unsafe { self.slot().read() }
    }

    fn alloca(&self, bytes: usize) -> usize {
        let site = Site {
            pc: 0,
            sp: self.1,
            fp: self.1,
        };
        // SAFETY: the frame is on the current segment.
        unsafe { self.0.stack.allocate_block::<Host>(bytes, site, RELEASE) }
    }

    fn rewind(&self, mark: usize) {
        // SAFETY: as above.
        unsafe { self.0.stack.rewind_blocks::<Host>(mark, self.1, RELEASE) }
    }
}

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
        let before = thread.current().total;
        thread.split(8, 0);
        assert!(thread.current().bytes() <= (before / 2).max(SMALL_STACK));
    }
    assert!(ALLOCATIONS.get() < 20);
}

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
fn a_dead_canary_is_found() {
    let thread = Thread::new(|_| {}, true);
    thread.split(300, 0);
    let byte = (thread.current().base + usize::from(thread.current().canary) - 1) as *mut u8;
    // SAFETY: it is the canary's last byte, and is put back.
    unsafe {
        let canary = byte.replace(0);
        assert_eq!(thread.overflow_in(|| thread.leave()), Cause::Overrun);
        byte.write(canary);
    }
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

#[derive(Clone, Debug)]
enum Step {
    Split { frame: usize, arguments: usize },
    Leave,
    Alloca(usize),
    Block,
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let frames = prop_oneof![0..300usize, 0..100_000usize];
    let arguments = prop_oneof![Just(0), 0..600usize];
    let step = prop_oneof![
        5 => (frames, arguments).prop_map(|(frame, words)| Step::Split { frame, arguments: 8 * words }),
        5 => Just(Step::Leave),
        1 => (0..5000usize).prop_map(Step::Alloca),
        1 => Just(Step::Block),
    ];
    prop::collection::vec(step, 0..120)
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 200,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_split_keeps_its_promise(steps in steps(), stress: bool, extra in 0..200usize) {
        let thread = Thread::new(|settings| settings.extra_reserve = extra, stress);
        for step in steps {
            match step {
                Step::Split { frame, arguments } => {
                    let old_sp = thread.current().top() - 8;
                    let sp = thread.split(frame, arguments);
                    let segment = thread.current();
                    let floor = segment.base + usize::from(segment.canary) + crate::reserve() + extra;
                    let promised = if frame < 256 { 1 } else { frame };
                    prop_assert!(sp > segment.limit.get() && segment.limit.get() >= floor);
                    prop_assert!(sp + 8 + arguments <= segment.top() && sp - promised >= floor);
                    prop_assert!(sp % 16 == 8 && (arguments == 0 || sp % 64 == old_sp % 64));
                    if stress {
                        prop_assert_eq!((sp - promised, sp - 1), (floor, segment.limit.get()));
                    }
                }
                Step::Leave if thread.current().prev.is_some() => thread.leave(),
                Step::Leave => {}
                Step::Alloca(bytes) => prop_assert_eq!(thread.call(0).alloca(bytes) % 16, 0),
                // SAFETY: no code runs on it.
                Step::Block => unsafe { thread.stack.drop_spares::<Host>() },
            }
            let spares = thread.current().and_newer().skip(1);
            let large_spares = spares.filter(|spare| spare.total > SMALL_STACK).count();
            prop_assert!(large_spares <= SPARES && !(stress && thread.spares() > 0));
            let held = thread.stack.usage(thread.current().top()).held;
            prop_assert_eq!(held - thread.current().first.total, live_sizes().iter().sum::<usize>());
        }
    }
}
