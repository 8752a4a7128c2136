//! A moving collector with precise roots.
//!
//! Threads recurse across many segments, each frame holding a pointer into a small heap, and park.
//! The collector finds those pointers through LLVM's stack maps, copies what they reach, and points
//! them at the copies. The old heap is then poisoned, so one missed root would spoil the sums.
//!
//!     stacklet run examples/collector.rs

#![no_std]
#![no_main]

extern crate alloc;

use alloc::{vec, vec::Vec};
use core::sync::atomic::{AtomicPtr, AtomicUsize, Ordering::Relaxed};

use stacklet_kernel::debug::{self, End, World, patchpoint};
use stacklet_kernel::sync::{Condvar, Mutex};
use stacklet_kernel::{println, stack, thread};

stacklet_kernel::main!(main);

const THREADS: usize = 12;
const DEPTH: u64 = 300;
const HEAP_CELLS: usize = 2 * THREADS * (DEPTH as usize + 1);

/// The id of every call across which a frame holds roots.
const SAFEPOINT: u64 = 1;

/// The only kind of object: one link of a list.
#[derive(Clone, Copy)]
struct Cell {
    value: u64,
    next: *mut Cell,
    /// Where a collection has copied it to.
    copy: *mut Cell,
}

const POISON: Cell = Cell {
    value: 0xdead,
    next: core::ptr::dangling_mut(),
    copy: core::ptr::null_mut(),
};

/// The half of the heap that is in use, and how many of its cells are taken.
static SPACE: AtomicPtr<Cell> = AtomicPtr::new(core::ptr::null_mut());
static TAKEN: AtomicUsize = AtomicUsize::new(0);

fn allocate(value: u64, next: *mut Cell) -> *mut Cell {
    let index = TAKEN.fetch_add(1, Relaxed);
    assert!(index < HEAP_CELLS, "the heap is full");
    let copy = core::ptr::null_mut();
    // SAFETY: the cell is within the space, and nobody else has taken it.
    unsafe {
        let cell = SPACE.load(Relaxed).add(index);
        cell.write(Cell { value, next, copy });
        cell
    }
}

/// Builds a list on the way down, parks, and sums the list on the way back.
extern "C" fn descend(depth: u64, list: *mut Cell) -> u64 {
    let _garbage = allocate(0, list);
    let mut root = allocate(depth, list);
    // SAFETY: both targets have these signatures, and the collector keeps `root` valid. It is listed
    // by address, which tells the compiler that the call may change it.
    unsafe {
        let below = match depth {
            0 => patchpoint!(id: SAFEPOINT, bytes: 13, call: park(), live: [&raw mut root]),
            _ => {
                patchpoint!(id: SAFEPOINT, bytes: 13, call: descend(depth - 1, root), live: [&raw mut root])
            }
        };
        below + (*root).value + (*root).next.as_ref().map_or(0, |next| next.value)
    }
}

/// How many threads have parked, and whether they may go on.
static GATE: Mutex<(usize, bool)> = Mutex::new((0, false));
static GATE_CHANGED: Condvar = Condvar::new();

extern "C" fn park() -> u64 {
    let mut gate = GATE.lock().unwrap();
    gate.0 += 1;
    GATE_CHANGED.notify_all();
    drop(GATE_CHANGED.wait_while(gate, |(_, is_open)| !*is_open));
    0
}

/// Copies the cell that `pointer` points to, unless that has been done, and updates `pointer`.
///
/// # Safety
///
/// `pointer` is null or points into the old space.
unsafe fn forward(pointer: &mut *mut Cell) {
    // SAFETY: the caller's promise.
    if let Some(old) = unsafe { pointer.as_mut() } {
        if old.copy.is_null() {
            old.copy = allocate(old.value, old.next);
        }
        *pointer = old.copy;
    }
}

/// Cheney's algorithm: copies what the roots reach into `space`.
fn collect(world: &World, space: &mut [Cell]) {
    SPACE.store(space.as_mut_ptr(), Relaxed);
    let before = TAKEN.swap(0, Relaxed);
    let (mut roots, mut segments) = (0, 0);
    for thread in world.threads() {
        let mut walk = world.walk(&thread).expect("the thread has not ended");
        let mut is_counted = false;
        for frame in &mut walk {
            is_counted &= !frame.is_after_boundary();
            for values in frame.values() {
                for index in 0..values.record().locations().len() {
                    let root = values.read(index).unwrap() as *mut *mut Cell;
                    // SAFETY: every live value in this program is the address of a root.
                    unsafe { forward(&mut *root) };
                    roots += 1;
                }
                segments += usize::from(!is_counted);
                is_counted = true;
            }
        }
        assert_eq!(
            walk.end(),
            Some(End::Complete),
            "a root may have been missed"
        );
    }

    let mut scanned = 0;
    while scanned < TAKEN.load(Relaxed) {
        // SAFETY: a copy that has not been scanned still points into the old space.
        unsafe { forward(&mut (*SPACE.load(Relaxed).add(scanned)).next) };
        scanned += 1;
    }
    println!("updated {roots} roots on {segments} segments, and kept {scanned} of {before} cells");
}

fn main() {
    // Small segments, so that there are many.
    let mut settings = stack::defaults();
    (settings.min_segment, settings.max_segment) = (1024, 1024);

    let mut space = vec![POISON; HEAP_CELLS];
    SPACE.store(space.as_mut_ptr(), Relaxed);
    let spawn = |_| {
        let builder = thread::Builder::new().stack(settings);
        builder
            .spawn(|| descend(DEPTH, core::ptr::null_mut()))
            .unwrap()
    };
    let threads: Vec<_> = (0..THREADS).map(spawn).collect();

    let gate = GATE.lock().unwrap();
    let mut gate = GATE_CHANGED
        .wait_while(gate, |(parked, _)| *parked < THREADS)
        .unwrap();
    let mut old_spaces = Vec::new();
    for _ in 0..2 {
        let mut new_space = vec![POISON; HEAP_CELLS];
        debug::stop_world(|world| collect(world, &mut new_space));
        space.fill(POISON);
        old_spaces.push(core::mem::replace(&mut space, new_space));
    }
    gate.1 = true;
    drop(gate);
    GATE_CHANGED.notify_all();

    for thread in threads {
        // Each cell counts once as a root, and once more as the next of another.
        assert_eq!(thread.join().unwrap(), DEPTH * (DEPTH + 1));
    }
    println!("all {THREADS} threads found their lists intact");
}
