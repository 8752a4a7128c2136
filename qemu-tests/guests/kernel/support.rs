//! What several cases use.

use alloc::vec::Vec;
use core::hint::black_box;

use stacklet_kernel::stack::{self, Settings};
use stacklet_kernel::sync::{Condvar, Mutex};
use stacklet_kernel::thread::{self, Builder, JoinError};
use stacklet_kernel::{env, heap};

/// The program's `index`th argument, as a number.
pub fn number_argument(index: usize) -> usize {
    env::args()
        .nth(index)
        .expect("an argument")
        .parse()
        .expect("a number")
}

/// Calls `bottom` under `calls` frames, and checks on the way back that each is as it was.
#[inline(never)]
pub fn descend<R>(calls: usize, bottom: &mut impl FnMut() -> R) -> R {
    let mut frame = [calls; 4];
    black_box(&mut frame);
    let result = if calls == 0 {
        bottom()
    } else {
        descend(calls - 1, bottom)
    };
    assert!(black_box(&frame).iter().all(|&word| word == calls));
    result
}

/// Calls `bottom` from a frame of at least `BYTES`.
#[inline(never)]
pub fn with_frame<const BYTES: usize, R>(bottom: impl FnOnce() -> R) -> R {
    let mut frame = core::mem::MaybeUninit::<[u8; BYTES]>::uninit();
    black_box(&mut frame);
    let result = bottom();
    black_box(&mut frame);
    result
}

pub fn recurse_for_ever() {
    descend(usize::MAX, &mut || ());
}

/// The same, but it takes few calls to fill the memory.
pub fn recurse_in_large_frames() {
    with_frame::<4000, _>(black_box(recurse_in_large_frames as fn()));
}

/// Abandons the calling thread or handler, without a backtrace from a handler.
pub fn fail_quietly() {
    stack::with_buffer(1 << 40, 0u8, |_| ());
}

/// Under `--icount`, how many instructions have run.
pub fn instructions() -> u64 {
    // SAFETY: it only reads a counter.
    unsafe { core::arch::x86_64::_rdtsc() }
}

/// Takes and zeroes the blocks that were freed last, of each size that a default thread may have.
pub fn spoil_free_memory() -> Vec<Vec<u8>> {
    let sizes = (800..1200).step_by(16).flat_map(|size| [size; 2]);
    black_box(sizes.map(|size| alloc::vec![0; size]).collect())
}

/// Runs `f` on a thread whose settings `adjust` has changed.
pub fn run_with<T: Send + 'static>(
    adjust: impl FnOnce(&mut Settings),
    f: impl FnOnce() -> T + Send + 'static,
) -> Result<T, JoinError> {
    let mut settings = stack::defaults();
    adjust(&mut settings);
    Builder::new().stack(settings).spawn(f).unwrap().join()
}

/// Starts a thread that needs no more stack than it is given, also under `--stress`.
pub fn spawn_fixed<T: Send + 'static>(
    f: impl FnOnce() -> T + Send + 'static,
) -> thread::JoinHandle<T> {
    let mut settings = stack::defaults();
    settings.first_segment = 16 << 10;
    settings.check_only = true;
    Builder::new().stack(settings).spawn(f).unwrap()
}

/// Makes the kernel take back all spares and caches, by asking for more than there is.
#[inline(always)]
pub fn reclaim() {
    let mut vector = Vec::<u8>::new();
    assert!(black_box(&mut vector).try_reserve_exact(1 << 46).is_err());
}

/// Takes every byte of the heap, until the result is dropped.
pub fn exhaust_heap() -> Vec<Vec<u8>> {
    let mut hoard = Vec::with_capacity(40_000);
    let large = (13..=heap::size().ilog2()).rev().map(|log| 1 << log);
    let medium = (8..64).rev().map(|steps| steps * 128);
    for size in large.chain(medium).chain((1..64).rev().map(|it| it * 16)) {
        loop {
            let mut block = Vec::new();
            if block.try_reserve_exact(size).is_err() {
                break;
            }
            assert!(hoard.len() < hoard.capacity());
            hoard.push(block);
        }
    }
    black_box(hoard)
}

/// Shares a value without an `Arc`, which an abandoned thread would leak.
///
/// # Safety
///
/// Every thread that uses the result ends before the value goes.
pub unsafe fn borrow_for_threads<T>(value: &T) -> &'static T {
    // SAFETY: the caller's promise.
    unsafe { &*core::ptr::from_ref(value) }
}

/// Where threads park until it opens.
pub struct Gate {
    /// How many have come, and whether it is open.
    state: Mutex<(usize, bool)>,
    opened: Condvar,
}

impl Gate {
    pub const fn new() -> Self {
        Self {
            state: Mutex::new((0, false)),
            opened: Condvar::new(),
        }
    }

    pub fn pass(&self) {
        let mut state = self.state.lock().unwrap();
        state.0 += 1;
        drop(self.opened.wait_while(state, |state| !state.1));
    }

    pub fn await_arrivals(&self, count: usize) {
        while self.state.lock().unwrap().0 < count {
            thread::yield_now();
        }
    }

    pub fn open(&self) {
        self.state.lock().unwrap().1 = true;
        self.opened.notify_all();
    }
}

/// SplitMix64.
pub struct Random(pub u64);

impl Random {
    pub fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        (mixed ^ mixed >> 31) as usize % bound
    }
}
