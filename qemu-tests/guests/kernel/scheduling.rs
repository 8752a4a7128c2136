//! Preemption, interrupt handlers and several CPUs.

use alloc::vec::Vec;
use core::hint::{black_box, spin_loop};
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use core::time::Duration;

use stacklet_kernel::interrupt::{self, Tick};
use stacklet_kernel::sync::{Condvar, Mutex};
use stacklet_kernel::time::Instant;
use stacklet_kernel::{debug, env, stack, thread};

use crate::support::{descend, number_argument, reclaim};

crate::cases!(
    round_robin,
    preemption,
    interrupt_handler,
    all_cpus_run,
    migration,
    long_sleep,
    tiny_periods,
    a_removed_handler_may_still_wake,
    stops_are_fair,
);

fn round_robin() {
    static ORDER: Mutex<Vec<usize>> = Mutex::new(Vec::new());
    interrupt::set_period(Duration::from_secs(4));
    let threads = [0, 1, 2].map(|index| {
        thread::spawn(move || {
            for _ in 0..3 {
                ORDER.lock().unwrap().push(index);
                thread::yield_now();
            }
        })
    });
    threads
        .into_iter()
        .for_each(|thread| thread.join().unwrap());
    assert_eq!(
        core::mem::take(&mut *ORDER.lock().unwrap()),
        [0, 1, 2, 0, 1, 2, 0, 1, 2]
    );
}

/// Threads that pass a token around without ever yielding.
fn preemption() {
    static TOKEN: AtomicUsize = AtomicUsize::new(0);
    let threads = [0, 1, 2, 3, 4, 5].map(|seat| {
        thread::spawn(move || {
            for turn in 0..5 {
                while TOKEN.load(SeqCst) != turn * 6 + seat {
                    spin_loop();
                }
                TOKEN.fetch_add(1, SeqCst);
            }
        })
    });
    threads
        .into_iter()
        .for_each(|thread| thread.join().unwrap());
    assert_eq!(TOKEN.load(SeqCst), 30);
}

fn interrupt_handler() {
    static SEGMENTS: AtomicUsize = AtomicUsize::new(0);
    static TICKED: Condvar = Condvar::new();
    static FAILED: AtomicBool = AtomicBool::new(false);

    // It grows, allocates, and wakes a thread while all are blocked.
    interrupt::set_handler(Some(|_| {
        let usage = descend(5000, &mut || black_box(Vec::from([stack::usage()]))[0]);
        SEGMENTS.store(usage.segments, SeqCst);
        TICKED.notify_all();
    }));
    drop(TICKED.wait(Mutex::new(()).lock().unwrap()));
    assert!(SEGMENTS.load(SeqCst) > 2);

    let failing: [fn(&Tick); 2] = [
        |_| {
            FAILED.store(true, SeqCst);
            panic!("in the handler")
        },
        |_| {
            FAILED.store(true, SeqCst);
            stack::with_buffer(1 << 40, 0u8, |_| ());
        },
    ];
    for handler in failing {
        interrupt::set_handler(Some(handler));
        while !FAILED.swap(false, SeqCst) {
            spin_loop();
        }
        thread::sleep(Duration::from_millis(10));
        assert!(!FAILED.load(SeqCst), "it has been removed");
    }
}

fn all_cpus_run() {
    static SEEN: AtomicUsize = AtomicUsize::new(0);
    let count = number_argument(2);
    assert_eq!(env::cpu_count(), count);
    let spin_until_all_are_seen = move || {
        while SEEN.fetch_or(1 << env::current_cpu(), SeqCst).count_ones() < count as u32 {
            spin_loop();
        }
    };
    let threads: Vec<_> = (0..count)
        .map(|_| thread::spawn(spin_until_all_are_seen))
        .collect();
    threads
        .into_iter()
        .for_each(|thread| thread.join().unwrap());
    assert_eq!(SEEN.load(SeqCst), (1 << count) - 1);
}

/// Each thread goes down on one CPU, on down from another, and comes back from a third stay.
fn migration() {
    fn move_to_another_cpu() {
        let first = env::current_cpu();
        while env::current_cpu() == first {
            thread::sleep(Duration::from_micros(100));
        }
    }
    // Sizes that are set are not learnt, so each thread has many segments.
    let mut settings = stack::defaults();
    settings.max_segment = 64 << 10;
    stack::set_defaults(settings).unwrap();
    let threads = [(); 8].map(|()| {
        thread::spawn(|| {
            descend(2000, &mut || {
                move_to_another_cpu();
                descend(2000, &mut || {
                    (move_to_another_cpu(), stack::usage().segments).1
                })
            })
        })
    });
    // Company for the last of them, which alone would have no reason to move.
    while !threads.iter().all(thread::JoinHandle::is_finished) {
        spin_loop();
    }
    for thread in threads {
        assert!(thread.join().unwrap() > 5);
    }
}

/// Under `--icount`, time skips ahead only while every CPU is halted. Otherwise this takes for ever.
fn long_sleep() {
    let (start, hour) = (Instant::now(), Duration::from_secs(3600));
    thread::sleep(hour);
    assert!((hour..hour + Duration::from_secs(1)).contains(&start.elapsed()));
}

/// Two threads get on under any period, whatever the handler does.
fn tiny_periods() {
    static TICKS: AtomicUsize = AtomicUsize::new(0);
    let handlers: [Option<fn(&Tick)>; 3] = [
        None,
        Some(|_| _ = TICKS.fetch_add(1, SeqCst)),
        Some(|_| {
            TICKS.fetch_add(1, SeqCst);
            interrupt::set_period(Duration::ZERO);
        }),
    ];
    let count = || (0..2000).for_each(|index| _ = black_box(index));
    for handler in handlers {
        for nanoseconds in [0, 1, 10, 30, 100, 1000] {
            interrupt::set_handler(handler);
            interrupt::set_period(Duration::from_nanos(nanoseconds));
            let other = thread::spawn(count);
            count();
            other.join().unwrap();
            thread::sleep(Duration::from_micros(50));
            // On a busy host, the emulator may not have raised one interrupt in all that time.
            let (before, start) = (TICKS.load(SeqCst), Instant::now());
            while handler.is_some() && TICKS.load(SeqCst) < before + 2 {
                assert!(
                    start.elapsed() < Duration::from_secs(60),
                    "the ticks have stopped"
                );
                core::hint::spin_loop();
            }
        }
    }
    interrupt::set_handler(None);
}

/// All threads are blocked and no handler is set, but one still runs on another CPU. That is no deadlock.
fn a_removed_handler_may_still_wake() {
    static IS_CHOSEN: AtomicBool = AtomicBool::new(false);
    static WAITER: Mutex<bool> = Mutex::new(false);
    static WOKEN: Condvar = Condvar::new();
    let mut is_waiting = WAITER.lock().unwrap();
    *is_waiting = true;
    interrupt::set_handler(Some(|_| {
        if WAITER.try_lock().is_ok() && !IS_CHOSEN.swap(true, SeqCst) {
            interrupt::set_handler(None);
            // Long enough for the other CPUs to have their last interrupt.
            let start = Instant::now();
            while start.elapsed() < Duration::from_millis(50) {}
            WOKEN.notify_all();
        }
    }));
    // Idle CPUs have stopped their timers, and start them when they next look for work.
    reclaim();
    drop(WOKEN.wait(is_waiting));
    assert!(IS_CHOSEN.load(SeqCst));
}

/// Each thread stops the world in a loop, in one of the kernel's two ways, until one has done so 200
/// times. The others must have had their turns meanwhile, and so must a thread that only counts.
fn stops_are_fair() {
    static STARTED: AtomicUsize = AtomicUsize::new(0);
    static DONE: AtomicBool = AtomicBool::new(false);
    static COUNTED: AtomicUsize = AtomicUsize::new(0);
    static LAPS_WITH_COUNTING: AtomicUsize = AtomicUsize::new(0);
    fn look() {
        let has_counted = debug::stop_world(|_| COUNTED.swap(0, SeqCst) != 0);
        LAPS_WITH_COUNTING.fetch_add(has_counted.into(), SeqCst);
    }
    let counter = thread::spawn(|| {
        while !DONE.load(SeqCst) {
            COUNTED.store(1, SeqCst);
        }
    });
    let stoppers = [look, look, reclaim].map(|stop: fn()| {
        thread::spawn(move || {
            STARTED.fetch_add(1, SeqCst);
            while STARTED.load(SeqCst) < 3 {
                spin_loop();
            }
            let laps = (0..200).take_while(|_| !DONE.load(SeqCst));
            let laps = laps.map(|_| stop()).count();
            DONE.store(true, SeqCst);
            laps
        })
    });
    let laps = stoppers.map(|stopper| stopper.join().unwrap());
    counter.join().unwrap();
    stacklet_kernel::println!("{laps:?} stops, {LAPS_WITH_COUNTING:?} after counting");
    assert!(laps.iter().all(|&laps| laps >= 20), "{laps:?}");
    assert!(LAPS_WITH_COUNTING.load(SeqCst) >= 20);
}
