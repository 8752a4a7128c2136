//! Walks, and the backtraces that the tests read. They find lines by their comments.

use alloc::vec::Vec;
use core::hint::black_box;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use core::time::Duration;

use stacklet_kernel::debug::{self, End, Walk};
use stacklet_kernel::sync::{Mutex, mpsc};
use stacklet_kernel::thread::{self, JoinError};
use stacklet_kernel::{interrupt, io, process, stack};

use crate::under;

#[inline(always)]
fn give_up() {
    panic!("at the bottom"); // line: give up
}

pub fn panic_in_thread() {
    let worker = thread::spawn(|| under(5000, &|| give_up())); // line: spawn
    assert_eq!(worker.join(), Err(JoinError::Panic));
}

#[inline(never)]
fn ping(depth: usize) {
    under(4, &|| {
        if depth == 0 {
            give_up()
        } else {
            ping(depth - 1)
        }
    });
    black_box(());
}

pub fn cycle() {
    ping(500);
}

#[inline(never)]
fn wander(depth: u64) {
    match depth {
        0 => give_up(),
        // A hash picks one of two calls, so the frames have no cycle.
        _ if depth
            .wrapping_mul(depth)
            .wrapping_mul(0x9e37_79b9_7f4a_7c15)
            >> 63
            == 0 =>
        {
            wander(depth - 1);
            black_box(1);
        }
        _ => {
            wander(black_box(depth) - 1);
            black_box(depth);
        }
    }
}

pub fn irregular() {
    wander(black_box(3000)); // line: wander
    black_box(());
}

pub fn overflow() {
    under(usize::MAX, &|| ()); // line: overflow
    black_box(());
}

pub fn panic_in_handler() {
    static HAS_RUN: AtomicBool = AtomicBool::new(false);
    interrupt::set_handler(Some(|_| {
        HAS_RUN.store(true, SeqCst);
        under(3000, &|| give_up());
    }));
    while !HAS_RUN.load(SeqCst) {
        core::hint::spin_loop();
    }
}

pub fn fault_on_system_stack() {
    // SAFETY: none. The kernel is meant to fault when it reads this.
    let unmapped = unsafe { core::slice::from_raw_parts(black_box(16) as *const u8, 1) };
    under(3, &|| io::write_stdout(unmapped)); // line: system
    black_box(());
}

/// The frames and boundaries of a whole walk.
fn measure(mut walk: Walk<'_>) -> (usize, usize) {
    let counts = walk.by_ref().fold((0, 0), |(frames, boundaries), frame| {
        (
            frames + 1,
            boundaries + usize::from(frame.is_after_boundary()),
        )
    });
    assert_eq!(walk.end(), Some(End::Complete));
    counts
}

pub fn own_stack() {
    let frames_under = |depth| {
        let frames = AtomicUsize::new(0);
        let blocks = stack::statistics().alloca_heap_blocks;
        stack::with_buffer(2 << 20, 0u8, |_| {
            under(depth, &|| {
                let (seen, boundaries) = debug::walk(measure);
                // One more if the walk's own first frame has split.
                let segments = stack::usage().segments;
                assert!((segments - 1..=segments).contains(&boundaries));
                assert!(boundaries >= depth / 500);
                frames.store(seen, SeqCst);
            });
        });
        assert_eq!(stack::statistics().alloca_heap_blocks, blocks + 1);
        frames.into_inner()
    };
    let [shallow, deep] = black_box([0, 2000]).map(frames_under);
    assert_eq!(deep - shallow, 2000);
}

pub fn stopped_threads() {
    static ARRIVED: AtomicUsize = AtomicUsize::new(0);
    static IS_OVER: AtomicBool = AtomicBool::new(false);
    static GATE: Mutex<()> = Mutex::new(());
    let closed = GATE.lock();
    let ways: [fn(); 5] = [
        || drop(GATE.lock()),
        thread::yield_now,
        || thread::sleep(Duration::from_millis(1)),
        || (),
        || debug::stop_world(|_| ()),
    ];
    let spawn = |way: fn()| {
        thread::spawn(move || {
            under(200, &|| {
                ARRIVED.fetch_add(1, SeqCst);
                // Two that parked early would teach a late one to take all its room in one segment.
                while ARRIVED.load(SeqCst) < ways.len() {
                    thread::yield_now();
                }
                while !IS_OVER.load(SeqCst) {
                    way();
                }
            });
        })
    };
    let workers = ways.map(spawn);
    let ended = thread::spawn(|| ());
    while ARRIVED.load(SeqCst) < ways.len() || !ended.is_finished() {
        thread::yield_now();
    }

    for _ in 0..10 {
        let unstarted = debug::stop_world(|world| {
            assert_eq!(world.threads().count(), 1 + workers.len());
            assert!(world.walk(ended.thread()).is_none());
            assert!(world.usage(ended.thread()).is_none());
            for thread in world.threads() {
                let (frames, boundaries) = measure(world.walk(&thread).unwrap());
                assert!(thread.id() == 1 || (frames > 200 && boundaries > 1));
                let usage = world.usage(&thread).unwrap();
                assert_eq!(usage.segments, boundaries + 1);
                assert!(usage.depth >= 16 * frames && usage.peak >= usage.depth);
                assert!(usage.splits >= boundaries as u64);
            }
            let unstarted = thread::spawn(|| ());
            assert_eq!(measure(world.walk(unstarted.thread()).unwrap()), (1, 0));
            unstarted
        });
        unstarted.join().unwrap();
    }
    IS_OVER.store(true, SeqCst);
    drop(closed);
    workers
        .into_iter()
        .for_each(|worker| worker.join().unwrap());
}

/// Overwrites words in and above a parked thread's frames, segment headers too, and walks it.
pub fn damaged_stack() {
    let (parked, until_parked) = mpsc::channel();
    let (go_on, until_told) = mpsc::channel();
    let worker = thread::spawn(move || {
        under(20, &|| {
            stack::with_buffer(1 << 20, 0u8, |_| {
                under(20, &|| {
                    parked.send(()).ok().and(until_told.recv().ok()).unwrap()
                });
            });
        });
    });
    until_parked.recv().unwrap();
    thread::sleep(Duration::from_millis(5));

    debug::stop_world(|world| {
        let walk = || world.walk(worker.thread()).unwrap();
        let frames: Vec<usize> = walk().map(|frame| frame.sp()).collect();
        let mut seed = 1_usize;
        let mut random = || {
            seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            seed >> 20
        };
        let (mut damaged, mut unknown) = (0, 0);
        for _ in 0..3000 {
            let mut word = || (frames[random() % frames.len()] + random() % 16 * 8) as *mut usize;
            let (victim, other) = (word(), word());
            // SAFETY: the words are in the heap, and no thread runs before they are restored. The
            // walk allocates nothing, and `ensure` keeps it from growing.
            let end = stack::ensure(16 << 10, || unsafe {
                let noise = [random(), !random(), other as usize, other.read()][random() % 4];
                let before = victim.replace(noise);
                let mut walk = walk();
                assert!(walk.by_ref().count() < 1000);
                victim.write(before);
                walk.end()
            });
            damaged += usize::from(end == Some(End::Damaged));
            unknown += usize::from(end == Some(End::UnknownCode));
        }
        assert!(damaged > 10 && unknown > 10, "{damaged}, {unknown}");
    });
    go_on.send(()).unwrap();
    worker.join().unwrap();
}

pub fn failure_while_stopped() {
    let failures: [fn(); 2] = [give_up, thread::yield_now];
    for failure in failures {
        let stopper = thread::spawn(move || debug::stop_world(|_| under(3000, &failure)));
        assert_eq!(stopper.join(), Err(JoinError::Panic));
    }

    // An overflow handler may walk the thread that it was called for.
    stack::set_overflow_handler(Some(|thread, _| {
        let (frames, _) = debug::stop_world(|world| measure(world.walk(thread).unwrap()));
        process::exit(if frames > 10 { 0 } else { 1 });
    }));
    let mut settings = stack::defaults();
    settings.budget = 64 << 10;
    let doomed = thread::Builder::new().stack(settings).spawn(overflow);
    panic!("the handler has not run: {:?}", doomed.unwrap().join());
}
