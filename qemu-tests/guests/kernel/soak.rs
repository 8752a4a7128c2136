//! Random recursion, buffers, locks, spawns and overflows under a fast timer.
//!
//! The arguments are seconds and a seed. The seed fixes each thread's work, but not how the CPUs
//! interleave it.

use alloc::vec::Vec;
use core::hint::black_box;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use core::time::Duration;

use stacklet_kernel::stack::{self, Settings};
use stacklet_kernel::sync::{Condvar, Mutex, mpsc};
use stacklet_kernel::thread::{self, JoinError};
use stacklet_kernel::time::Instant;
use stacklet_kernel::{interrupt, println};

use crate::support::{
    Random, borrow_for_threads, descend, number_argument, reclaim, recurse_for_ever, run_with,
};

crate::cases!(soak);

const WORKERS: usize = 12;

/// Two counts that are equal whenever the lock is free.
static PAIR: Mutex<(usize, usize)> = Mutex::new((0, 0));
static CHANGED: Condvar = Condvar::new();
static INCREMENTS: AtomicUsize = AtomicUsize::new(0);
static OVERFLOWS_CAUSED: AtomicUsize = AtomicUsize::new(0);
static OVERFLOWS_HANDLED: AtomicUsize = AtomicUsize::new(0);

fn soak() {
    let (seconds, seed) = (number_argument(2), number_argument(3));
    let end = Instant::now() + Duration::from_secs(seconds as u64);
    interrupt::set_period(Duration::from_micros(100));
    stack::set_overflow_handler(Some(|_, _| {
        OVERFLOWS_HANDLED.fetch_add(1, Relaxed);
    }));

    let workers: Vec<_> = (0..WORKERS)
        .map(|index| {
            thread::spawn(move || {
                let mut random = Random((seed * WORKERS + index) as u64);
                let mut steps = 0;
                while steps < 50 || Instant::now() < end {
                    step(&mut random, 4);
                    steps += 1;
                }
                steps
            })
        })
        .collect();
    let steps: usize = workers
        .into_iter()
        .map(|worker| worker.join().unwrap())
        .sum();

    let (increments, overflows) = (INCREMENTS.load(Relaxed), OVERFLOWS_CAUSED.load(Relaxed));
    assert_eq!(*PAIR.lock().unwrap(), (increments, increments));
    assert_eq!(OVERFLOWS_HANDLED.load(Relaxed), overflows);
    assert!(increments > 0 && overflows > 0);
    println!("{steps} steps, {increments} locks, {overflows} overflows");
}

/// Does one random thing, around another if `nesting` allows.
fn step(random: &mut Random, nesting: usize) {
    let Some(nesting) = nesting.checked_sub(1) else {
        return thread::yield_now();
    };
    match random.below(100) {
        0..30 => descend(random.below(1500), &mut || step(random, nesting)),
        30..50 => buffer(random, nesting),
        50..65 => increment(random),
        65..80 => spawn(random, nesting),
        80..88 => overflow(random),
        88..93 => thread::sleep(Duration::from_micros(random.below(300) as u64)),
        93..99 => drop(CHANGED.wait_timeout(PAIR.lock().unwrap(), Duration::from_micros(200))),
        _ => reclaim(),
    }
}

fn buffer(random: &mut Random, nesting: usize) {
    let scale = 8 << random.below(10);
    let (len, fill) = (random.below(scale), random.0);
    stack::with_buffer(len, fill, |buffer| {
        black_box(&mut *buffer);
        step(random, nesting);
        assert!(black_box(buffer).iter().all(|&word| word == fill));
    });
}

fn increment(random: &mut Random) {
    let mut pair = PAIR.lock().unwrap();
    assert_eq!(pair.0, pair.1);
    pair.0 += 1;
    descend(random.below(200), &mut thread::yield_now);
    pair.1 += 1;
    INCREMENTS.fetch_add(1, Relaxed);
    CHANGED.notify_one();
}

fn spawn(random: &mut Random, nesting: usize) {
    let seed = random.below(usize::MAX) as u64;
    let (sender, receiver) = mpsc::channel();
    let child = thread::spawn(move || {
        step(&mut Random(seed), nesting);
        sender.send(seed).unwrap();
        seed
    });
    if random.below(2) == 0 {
        assert_eq!(child.join(), Ok(seed));
    }
    assert_eq!(receiver.recv(), Ok(seed));
}

/// A thread runs out of budget with a lock and a buffer.
fn overflow(random: &mut Random) {
    let (budget, len) = (8000 + random.below(60_000), random.below(10_000));
    let mutex = Mutex::new(());
    // SAFETY: the thread is joined before the mutex goes.
    let borrowed = unsafe { borrow_for_threads(&mutex) };
    let ending = run_with(
        |settings: &mut Settings| settings.budget = budget,
        move || {
            let _guard = borrowed.lock();
            stack::with_buffer(len, 0u8, |_| recurse_for_ever());
        },
    );
    OVERFLOWS_CAUSED.fetch_add(1, Relaxed);
    assert!(matches!(ending, Err(JoinError::Overflow { depth, .. }) if depth <= budget));
    assert!(mutex.lock().is_err());
}
