//! Preemption, interrupt handlers and several CPUs.

use alloc::vec::Vec;
use core::hint::{black_box, spin_loop};
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use core::time::Duration;

use stacklet_kernel::interrupt::{self, Tick};
use stacklet_kernel::sync::{Condvar, Mutex};
use stacklet_kernel::time::Instant;
use stacklet_kernel::{env, stack, thread};

use crate::support::{descend, number_argument};

crate::cases!(
    round_robin,
    preemption,
    interrupt_handler,
    all_cpus_run,
    migration,
    long_sleep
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
