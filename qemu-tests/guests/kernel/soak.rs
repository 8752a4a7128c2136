//! Random recursion, unchecked code, buffers, blocks, locks, spawns, stops of the world and failures of all kinds, under
//! a fast timer.
//!
//! The arguments are seconds and a seed. The seed fixes each thread's work, but not how the CPUs
//! interleave it.

use alloc::vec::Vec;
use core::hint::black_box;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicPtr, AtomicUsize};
use core::time::Duration;

use stacklet_kernel::stack::{self, Cause, Settings};
use stacklet_kernel::sync::{Condvar, Mutex, mpsc};
use stacklet_kernel::thread::{self, JoinError};
use stacklet_kernel::time::Instant;
use stacklet_kernel::{debug, interrupt, println};

use crate::support::{
    Random, borrow_for_threads, descend, fail_quietly, number_argument, reclaim, recurse_for_ever,
    run_with, with_frame,
};

crate::cases!(soak);

const WORKERS: usize = 12;
const PERIOD: Duration = Duration::from_micros(100);

/// Two counts that are equal whenever the lock is free.
static PAIR: Mutex<(usize, usize)> = Mutex::new((0, 0));
static CHANGED: Condvar = Condvar::new();
static INCREMENTS: AtomicUsize = AtomicUsize::new(0);
static OVERFLOWS_CAUSED: AtomicUsize = AtomicUsize::new(0);
static OVERFLOWS_HANDLED: AtomicUsize = AtomicUsize::new(0);

fn soak() {
    let (seconds, seed) = (number_argument(2), number_argument(3));
    let end = Instant::now() + Duration::from_secs(seconds as u64);
    interrupt::set_period(PERIOD);
    stack::set_overflow_handler(Some(|_, _| {
        OVERFLOWS_HANDLED.fetch_add(1, Relaxed);
    }));

    // Each kind runs at least once, however short the soak is.
    for kind in RARE {
        kind(&mut Random(seed as u64));
    }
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
        0..22 => descend(random.below(1500), &mut || step(random, nesting)),
        22..26 => unchecked(random, nesting),
        26..42 => buffer(random, nesting),
        42..49 => block(random, nesting),
        49 => RARE[random.below(RARE.len())](random),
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

/// Unchecked and with no bound. Fills so many `pages` of its frame, calls back, and returns how many
/// have changed meanwhile.
#[unsafe(naked)]
extern "C" fn under_pages(callback: &mut &mut dyn FnMut(), pages: usize) -> usize {
    extern "C" fn call(callback: &mut &mut dyn FnMut()) {
        callback();
    }
    core::arch::naked_asm!(
        ".cfi_startproc",
        "push rbp", ".cfi_def_cfa_offset 16", ".cfi_offset rbp, -16",
        "mov rbp, rsp", ".cfi_def_cfa_register rbp",
        "2:", "sub rsp, 4096", "mov [rsp], rsp", "dec rsi", "jnz 2b",
        "call {call}",
        "xor eax, eax", "mov rcx, rsp",
        "3:", "cmp [rcx], rcx", "je 4f", "inc eax", "4:", "add rcx, 4096", "cmp rcx, rbp", "jb 3b",
        "leave", ".cfi_def_cfa rsp, 8",
        "ret",
        ".cfi_endproc",
        call = sym call,
    )
}

fn unchecked(random: &mut Random, nesting: usize) {
    let pages = 1 + random.below(60);
    assert_eq!(
        under_pages(
            &mut (&mut (|| step(random, nesting)) as &mut dyn FnMut()),
            pages
        ),
        0
    );
}

fn unchecked_runaway(_: &mut Random) {
    let ending =
        thread::spawn(|| under_pages(&mut (&mut (|| ()) as &mut dyn FnMut()), usize::MAX)).join();
    OVERFLOWS_CAUSED.fetch_add(1, Relaxed);
    let causes = [Cause::Unchecked, Cause::NoMemory];
    assert!(matches!(ending, Err(JoinError::Overflow { cause, .. }) if causes.contains(&cause)));
}

/// A piece of the heap, of any size and so from any of its parts.
fn block(random: &mut Random, nesting: usize) {
    let scale = 2 << random.below(16);
    let (len, fill) = (1 + random.below(scale), random.0);
    let mut block = Vec::<u64>::with_capacity(len);
    let words = block.spare_capacity_mut();
    let ends = [0, len - 1].map(|at| core::ptr::from_mut(words[at].write(fill)));
    step(random, nesting);
    // SAFETY: both were written above, and the block is live.
    assert_eq!(ends.map(|end| unsafe { end.read_volatile() }), [fill; 2]);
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

/// A thread runs out of budget with a lock and a buffer, and perhaps with threads that wait for the lock.
fn overflow(random: &mut Random) {
    let (budget, len) = (16_000 + random.below(60_000), random.below(10_000));
    let mutex = Mutex::new(());
    // SAFETY: the thread is joined before the mutex goes.
    let borrowed = unsafe { borrow_for_threads(&mutex) };
    let (sender, waiters) = mpsc::channel();
    // SAFETY: as above.
    let (count, lent_sender) = (random.below(3), unsafe { borrow_for_threads(&sender) });
    let ending = run_with(
        |settings: &mut Settings| settings.budget = budget,
        move || {
            let _guard = borrowed.lock();
            for _ in 0..count {
                let waiter = thread::spawn(|| borrowed.lock().is_err());
                lent_sender.send(waiter).unwrap();
            }
            thread::yield_now();
            stack::with_buffer(len, 0u8, |_| recurse_for_ever());
        },
    );
    OVERFLOWS_CAUSED.fetch_add(1, Relaxed);
    assert!(matches!(ending, Err(JoinError::Overflow { depth, .. }) if depth <= budget));
    drop(sender);
    waiters.for_each(|waiter| assert_eq!(waiter.join(), Ok(true)));
    assert!(mutex.lock().is_err());
}

/// The kinds that take long, or disturb all other threads.
const RARE: [fn(&mut Random); 6] = [
    unchecked_runaway,
    runaway,
    walk_all_stacks,
    failing_stop,
    failing_interrupt_handler,
    tiny_period,
];

/// A thread takes all the memory that it can get, and the others do not notice.
fn runaway(_: &mut Random) {
    fn recurse() {
        with_frame::<100_000, _>(black_box(recurse as fn()));
    }
    let ending = thread::spawn(recurse).join();
    OVERFLOWS_CAUSED.fetch_add(1, Relaxed);
    assert!(matches!(
        ending,
        Err(JoinError::Overflow {
            cause: Cause::NoMemory,
            ..
        })
    ));
}

fn walk_all_stacks(_: &mut Random) {
    debug::stop_world(|world| {
        for thread in world.threads() {
            let mut walk = world.walk(&thread).unwrap();
            walk.by_ref().take(50).for_each(drop);
            assert!(matches!(walk.end(), None | Some(debug::End::Complete)));
        }
    });
}

fn failing_stop(_: &mut Random) {
    let mutex = Mutex::new(());
    // SAFETY: the thread is joined before the mutex goes.
    let borrowed = unsafe { borrow_for_threads(&mutex) };
    let stop = || debug::stop_world(|_| (borrowed.lock(), fail_quietly()).1);
    assert_eq!(thread::spawn(stop).join(), Err(JoinError::Panic));
    assert!(mutex.lock().is_err());
}

fn failing_interrupt_handler(_: &mut Random) {
    static TURN: Mutex<()> = Mutex::new(());
    static OFFERED: AtomicPtr<Mutex<()>> = AtomicPtr::new(core::ptr::null_mut());
    let (_turn, mutex) = (TURN.lock(), Mutex::new(()));
    OFFERED.store(core::ptr::from_ref(&mutex).cast_mut(), SeqCst);
    while mutex.lock().is_ok() {
        // The handler that failed last may be removed only now, and take this one with it.
        interrupt::set_handler(Some(|_| {
            // SAFETY: the mutex stays until a handler has taken it from here, and has failed.
            if let Some(mutex) = unsafe { OFFERED.swap(core::ptr::null_mut(), SeqCst).as_ref() } {
                match mutex.try_lock() {
                    Ok(_guard) => fail_quietly(),
                    Err(_) => OFFERED.store(core::ptr::from_ref(mutex).cast_mut(), SeqCst),
                }
            }
        }));
        thread::sleep(PERIOD);
    }
    interrupt::set_handler(None);
}

fn tiny_period(random: &mut Random) {
    interrupt::set_period(Duration::from_nanos(random.below(2000) as u64));
    descend(random.below(1500), &mut || interrupt::set_period(PERIOD));
}
