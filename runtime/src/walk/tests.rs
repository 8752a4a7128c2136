//! Walks of a stack that is laid out by hand, whole and damaged. `qemu-tests` walks real ones.

use std::cell::Cell;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::format::{Header, RSP};
use super::*;
use crate::blocks::{Block, BlockRef};
use crate::segment::SegmentRef;

// Addresses in the made-up code.
const FRAMED: usize = 0x1010;
const MORESTACK: usize = 0x1110;
const START: usize = 0x1210;
const RELEASE: usize = 0x2000;

const RBX: u16 = 3;
const SEGMENT_BYTES: usize = 512;
const SEGMENTS: usize = 3;
const WORDS: usize = (SEGMENTS + 1) * SEGMENT_BYTES / 8;

#[repr(C)]
struct Table(Header, [Row; 4], [Saves; 2]);

static TABLE: Table = {
    const fn row(
        start: u32,
        cfa_register: usize,
        cfa_offset: i32,
        kind: RowKind,
        saves: u16,
    ) -> Row {
        let cfa_register = cfa_register as u8;
        Row {
            start,
            cfa_offset,
            cfa_register,
            kind,
            saves,
        }
    }
    let [mut framed, mut split] = [Save::AT_ENTRY; 2];
    framed[RBP] = Save::new(SaveKind::AtCfa, 0, -16);
    framed[RBX as usize] = Save::new(SaveKind::AtCfa, 0, -24);
    split[RBP] = Save::new(SaveKind::AtCfa, 0, -24);
    let header = Header {
        base: 0x1000,
        release_blocks: RELEASE as u64,
        stack_maps: [0; 2],
        points: 0,
        rows: 4,
        saves: 2,
        functions: 0,
    };
    let rows = [
        row(0x000, RBP, 16, RowKind::Plain, 0),
        row(0x100, RBP, 24, RowKind::Split, 1),
        row(0x200, RSP, 8, RowKind::Outermost, 0),
        row(0x300, RSP, 8, RowKind::Unknown, 0),
    ];
    Table(header, rows, [framed, split])
};

thread_local!(static MAPPED: Cell<(usize, usize)> = const { Cell::new((0, 0)) });

fn is_mapped(bytes: Range<usize>) -> bool {
    let (start, end) = MAPPED.get();
    start <= bytes.start && bytes.end <= end
}

/// Three segments out of address order, with two frames each. Frame `n`, counted from the oldest,
/// has `n` in rbx. The second on each segment has an alloca block.
struct Example {
    memory: Vec<u128>,
    stack: Stack,
    sp: usize,
    fp: usize,
}

impl Example {
    fn new() -> Self {
        let mut this = Self {
            memory: vec![0; WORDS / 2],
            stack: Stack::new(),
            sp: 0,
            fp: 0,
        };
        let base = this.memory.as_mut_ptr() as usize;
        MAPPED.set((base, base + WORDS * 8));
        for (index, place) in [1, 0, 2].into_iter().enumerate() {
            let prev = this.stack.current.get();
            // SAFETY: each segment has its own part of the memory.
            let segment = unsafe {
                SegmentRef::create(
                    base + place * SEGMENT_BYTES,
                    SEGMENT_BYTES,
                    0,
                    0,
                    prev,
                    false,
                )
            };
            this.stack.current.set(Some(segment));
            if prev.is_some() {
                this.push([FRAMED, 0xdead, this.fp]);
                this.fp = this.sp;
                segment.entered_from.set(this.fp);
            }
            this.sp = segment.top();
            this.call([START, MORESTACK][index.min(1)], 2 * index);
            let block = (base + SEGMENTS * SEGMENT_BYTES + 64 * index) as *mut Block;
            let header = Block {
                next: None.into(),
                is_array: false,
                serial: 1,
                slot: this.sp - 8,
                return_address: core::num::NonZero::new(FRAMED).into(),
                pc: 0,
                bytes: 64,
            };
            // SAFETY: the blocks have the last part of the memory.
            unsafe { block.write(header) };
            segment
                .blocks
                .set(core::ptr::NonNull::new(block).map(BlockRef));
            this.call(RELEASE, 2 * index + 1);
        }
        this
    }

    fn push(&mut self, words: [usize; 3]) {
        for word in words {
            self.sp -= 8;
            // SAFETY: a segment has room for all that is pushed on it.
            unsafe { (self.sp as *mut usize).write(word) };
        }
    }

    fn call(&mut self, return_address: usize, rbx: usize) {
        self.push([return_address, self.fp, rbx]);
        self.fp = self.sp + 8;
    }

    fn walk(&mut self) -> Walk<'_> {
        let registers = Registers::in_call(FRAMED, self.sp).kept_at(RBP as u16, &raw mut self.fp);
        // SAFETY: the table is whole, and the walk borrows the stack.
        unsafe {
            let table = UnwindTable::new((&raw const TABLE).cast());
            Walk::new(table, &self.stack, registers, is_mapped)
        }
    }
}

fn summary(frame: Frame) -> (usize, Option<usize>, bool) {
    (frame.pc(), frame.register(RBX), frame.is_after_boundary())
}

#[test]
fn a_walk_crosses_boundaries_and_diverted_frames() {
    let mut example = Example::new();
    let mut walk = example.walk();
    let expected = [
        (FRAMED, None, false),
        (FRAMED, Some(5), false),
        (FRAMED, Some(4), true),
        (FRAMED, Some(3), false),
        (FRAMED, Some(2), true),
        (FRAMED, Some(1), false),
        (START, Some(0), false),
    ];
    assert_eq!(walk.by_ref().map(summary).collect::<Vec<_>>(), expected);
    assert_eq!(walk.end(), Some(End::Complete));
}

#[test]
fn skipping_lands_on_the_caller_of_a_split() {
    let mut example = Example::new();
    let mut walk = example.walk();
    assert_eq!(walk.skip_segments(0), 2);
    let expected = [
        (FRAMED, None, true),
        (FRAMED, Some(1), false),
        (START, Some(0), false),
    ];
    assert_eq!(walk.map(summary).collect::<Vec<_>>(), expected);
}

#[test]
fn a_walk_says_why_it_ends_early() {
    for (offset, end) in [(0, End::Damaged), (8, End::UnknownCode)] {
        let mut example = Example::new();
        // SAFETY: these are the newest frame's saved rbp and return address.
        unsafe { ((example.fp + offset) as *mut usize).write(0x4141_4141_4141_4140) };
        let mut walk = example.walk();
        assert_eq!((walk.by_ref().count(), walk.end()), (2, Some(end)));
    }
}

proptest! {
    #![proptest_config(Config {
        cases: 4096,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })]

    /// The damage is made of what misleads best: addresses in the stack and in the code.
    #[test]
    fn no_damage_makes_a_walk_fault_or_run_on(
        damage in proptest::collection::vec((0..WORDS, 0..4, any::<usize>()), 1..48),
        skips: bool,
    ) {
        let mut example = Example::new();
        let base = example.memory.as_mut_ptr().cast::<usize>();
        for (index, kind, noise) in damage {
            // SAFETY: both indices are within the memory.
            unsafe {
                base.add(index).write(match kind {
                    0 => noise,
                    1 => base.add(noise % WORDS) as usize,
                    2 => base.add(noise % WORDS).read(),
                    _ => [0, FRAMED, MORESTACK, RELEASE, usize::MAX][noise % 5],
                });
            }
        }
        let mut walk = example.walk();
        if skips {
            walk.skip_segments(0);
        }
        walk.by_ref().take(WORDS * WORDS).map(summary).for_each(drop);
        prop_assert!(walk.end().is_some());
    }
}
