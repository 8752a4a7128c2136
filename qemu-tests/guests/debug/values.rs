//! Reads and writes live values, in parked threads and in the running one.

use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use stacklet_kernel::debug::stackmap::{Location, ValueError, Values};
use stacklet_kernel::debug::{self, End, Walk, patchpoint, stackmap};
use stacklet_kernel::sync::Mutex;
use stacklet_kernel::{stack, thread};

use crate::*;

static GATE: Mutex<()> = Mutex::new(());
static IS_PARKED: AtomicBool = AtomicBool::new(false);

/// Parks several segments away from its caller.
extern "C" fn park() {
    under(300, &|| {
        IS_PARKED.store(true, SeqCst);
        drop(GATE.lock());
    });
}

/// Calls `visit` for the one frame of a walk that is at a point, which must have this `id`.
fn at_point(mut walk: Walk<'_>, id: u64, visit: fn(Values<'_>)) {
    let mut visits = 0;
    for frame in &mut walk {
        for values in frame.values() {
            assert_eq!(values.record().id(), id);
            visit(values);
            visits += 1;
        }
    }
    assert_eq!((visits, walk.end()), (1, Some(End::Complete)));
}

/// Runs `body` in a thread, visits its point while it is parked, and returns its result.
fn while_parked(body: fn() -> u64, id: u64, visit: fn(Values<'_>)) -> u64 {
    let closed = GATE.lock();
    let worker = thread::spawn(body);
    while !IS_PARKED.swap(false, SeqCst) {
        thread::yield_now();
    }
    debug::stop_world(|world| at_point(world.walk(worker.thread()).unwrap(), id, visit));
    drop(closed);
    worker.join().unwrap()
}

fn add(values: Values<'_>, index: usize, amount: u64) {
    // SAFETY: the functions under test only add up or return their values.
    unsafe { values.write(index, values.read(index).unwrap() + amount) }.unwrap();
}

fn change_held(values: Values<'_>) {
    let count = |kind: fn(&Location) -> bool| values.record().locations().filter(kind).count();
    assert_eq!(count(|it| matches!(it, Location::Register { .. })), 5);
    assert_eq!(count(|it| matches!(it, Location::Indirect { .. })), 3);
    for index in 0..8 {
        assert_eq!(values.read(index), Ok(index as u64 + 1));
        add(values, index, 1 << (8 + index));
    }
    // SAFETY: value 8 is the address of a local, and the others are refused.
    unsafe {
        assert_eq!(
            (values.read(8).unwrap() as *mut u64).replace(9 + (1 << 16)),
            9
        );
        for index in 8..=10 {
            assert_eq!(values.write(index, 0), Err(ValueError::NotStored));
        }
    }
    assert_eq!(values.read(9), Ok(-5_i64 as u64));
    assert_eq!(values.read(10), Ok(0x0123_4567_89ab_cdef));
    assert_eq!(values.read(11), Err(ValueError::NoSuchValue));
}

const CHANGED: u64 = HELD + 0x1_ff00;

fn change_dynamic(values: Values<'_>) {
    assert_eq!(values.record().function().stack_size, None);
    // SAFETY: value 1 points to the alloca.
    assert_eq!(unsafe { *(values.read(1).unwrap() as *const u8) }, 1);
    add(values, 0, 1);
}

extern "C" fn park_with(_: u32) -> u64 {
    park();
    0
}

/// None of its values is used again, so only the link step keeps them readable.
#[inline(never)]
fn through_macros(small: i32, real: f64, text: &u8) -> u64 {
    // SAFETY: the target has this signature.
    unsafe {
        patchpoint!(id: 20, bytes: 13, call: park_with(small as u32), live: [small, real, text, 7])
    }
}

/// The optimiser would like to merge these calls.
#[inline(never)]
fn either(which: bool) {
    // SAFETY: they only leave records.
    unsafe {
        match which {
            true => stackmap!(id: 21, shadow: 0),
            false => stackmap!(id: 22, shadow: 0),
        }
    }
}

pub fn all() {
    assert_eq!(
        while_parked(|| hold_during(park), HOLD, change_held),
        CHANGED
    );

    extern "C" fn change_own() {
        under(300, &|| {
            debug::walk(|walk| at_point(walk, HOLD, change_held))
        });
    }
    assert_eq!(hold_during(change_own), CHANGED);

    let blocks = stack::statistics().alloca_heap_blocks;
    assert_eq!(
        while_parked(|| dynamic(park, 16, 41), DYNAMIC, change_dynamic),
        42
    );
    assert_eq!(
        while_parked(|| dynamic(park, 1 << 20, 41), DYNAMIC, change_dynamic),
        42
    );
    assert!(stack::statistics().alloca_heap_blocks > blocks);

    // A statepoint lists three constants, and then each pointer's base and the pointer itself.
    let moved = while_parked(
        || relocate(park, 0x1000) as u64,
        RELOCATE,
        |values| add(values, 4, 0x100),
    );
    assert_eq!(moved, 0x1100);

    let body = || through_macros(black_box(-3), black_box(2.5), black_box(&b'x'));
    while_parked(body, 20, |values| {
        let [small, real, text, seven] = [0, 1, 2, 3].map(|index| values.read(index).unwrap());
        assert_eq!((small as i32, f64::from_bits(real), seven), (-3, 2.5, 7));
        // SAFETY: it is a reference to a constant.
        assert_eq!(unsafe { *(text as *const u8) }, b'x');
    });

    either(black_box(true));
    assert_ne!(point(21).code(), point(22).code());
}
