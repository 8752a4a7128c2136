//! Threads, and all that `std` builds on the futex.

use std::cell::RefCell;
use std::collections::HashMap;
use std::hint::black_box;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Barrier, Condvar, Mutex, OnceLock, RwLock, mpsc};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

pub fn locks() {
    let (counts, pair) = (Mutex::new(HashMap::new()), RwLock::new((0, 0)));
    let (barrier, once) = (Barrier::new(6), OnceLock::new());
    let (sender, receiver) = mpsc::sync_channel(1);
    let received: usize = thread::scope(|scope| {
        for id in 0..6 {
            let (counts, pair, barrier, once) = (&counts, &pair, &barrier, &once);
            let sender = sender.clone();
            scope.spawn(move || {
                barrier.wait();
                once.get_or_init(|| thread::sleep(Duration::from_millis(2)));
                for round in 0..50 {
                    // Yielding under a lock makes the others wait for it, even on one CPU.
                    let mut counts = counts.lock().unwrap();
                    thread::yield_now();
                    *counts.entry(round % 5).or_insert(0) += 1;
                    drop(counts);
                    if id % 2 == 0 {
                        let mut pair = pair.write().unwrap();
                        pair.0 += 1;
                        thread::yield_now();
                        pair.1 += 1;
                    } else {
                        let pair = pair.read().unwrap();
                        thread::yield_now();
                        assert_eq!(pair.0, pair.1);
                    }
                    sender.send(round).unwrap();
                }
            });
        }
        drop(sender);
        receiver.iter().sum()
    });
    assert_eq!(received, 6 * 49 * 25);
    assert!(counts.lock().unwrap().values().eq(&[60; 5]));
    assert_eq!(*pair.read().unwrap(), (150, 150));
}

pub fn waits() {
    const WAIT: Duration = Duration::from_millis(10);
    let (flag, changed) = (Mutex::new(false), Condvar::new());
    let (_sender, receiver) = mpsc::channel::<()>();
    let start = Instant::now();
    let timed = changed.wait_timeout(flag.lock().unwrap(), WAIT);
    assert!(timed.unwrap().1.timed_out());
    assert!(receiver.recv_timeout(WAIT).is_err());
    thread::sleep(WAIT);
    assert!(start.elapsed() >= 3 * WAIT);
    assert!(SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() > 1_700_000_000);

    thread::scope(|scope| {
        scope.spawn(|| {
            thread::sleep(WAIT);
            *flag.lock().unwrap() = true;
            changed.notify_all();
        });
        let ages = Duration::from_secs(1 << 62);
        let timed = changed.wait_timeout_while(flag.lock().unwrap(), ages, |flag| !*flag);
        assert!(!timed.unwrap().1.timed_out());
    });
}

pub fn locals() {
    struct Loud(&'static str);
    impl Drop for Loud {
        fn drop(&mut self) {
            println!("dropped {}", self.0);
            if self.0 == "a thread's" {
                LATE.with(|_| {});
            }
        }
    }
    thread_local! {
        static OWN: RefCell<Option<Loud>> = const { RefCell::new(None) };
        static LATE: Loud = const { Loud("one made by a destructor") };
    }
    OWN.set(Some(Loud("main's")));
    let thread = thread::spawn(|| OWN.replace(Some(Loud("a thread's"))).is_none());
    assert!(thread.join().unwrap());
}

pub fn growth() {
    fn descend(levels: u32) -> usize {
        match levels {
            0 => stacklet_stack::usage().depth,
            _ => black_box(descend(levels - 1)),
        }
    }
    assert!(crate::growing(|| descend(100_000)) > 1_000_000);
    let absurd = thread::Builder::new().stack_size(isize::MAX as usize);
    assert!(absurd.spawn(|| {}).is_err());
}

/// Prints the heap bytes of a parked thread.
pub fn parked() {
    const THREADS: usize = 2000;
    static PARKED: AtomicUsize = AtomicUsize::new(0);
    unsafe extern "C" {
        safe fn mallinfo2() -> Summary;
    }
    #[repr(C)]
    struct Summary([usize; 10]);
    let used = || mallinfo2().0[7];

    let mut threads = Vec::with_capacity(THREADS);
    let before = used();
    threads.extend((0..THREADS).map(|_| {
        thread::spawn(|| {
            PARKED.fetch_add(1, SeqCst);
            thread::park();
        })
    }));
    while PARKED.load(SeqCst) < THREADS {
        thread::yield_now();
    }
    thread::sleep(Duration::from_millis(20));
    println!("{}", (used() - before) / THREADS);
    for thread in threads {
        thread.thread().unpark();
        thread.join().unwrap();
    }
    assert!(used() < before + 1024, "the threads have leaked");
}

pub fn deadlock() {
    let named = thread::Builder::new().name("sleeper".into());
    named.spawn(thread::park).unwrap().join().unwrap();
}
