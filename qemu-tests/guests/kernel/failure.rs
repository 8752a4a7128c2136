//! A thread that overflows or panics ends alone.

use alloc::vec::Vec;
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use stacklet_kernel::stack::{self, Cause, Overflow, Settings};
use stacklet_kernel::sync::{Condvar, Mutex, TryLockError, mpsc};
use stacklet_kernel::thread::{self, Builder, JoinError, Thread};
use stacklet_kernel::{heap, println};

use crate::support::{borrow_for_threads, descend, recurse_for_ever, run_with, spawn_fixed};

crate::cases!(
    budget,
    out_of_memory,
    panic,
    overflow_handler,
    poison,
    overflow_at_every_step,
    every_allocation_fails,
);

const BUDGET: usize = 300_000;

fn tight(settings: &mut Settings) {
    settings.budget = BUDGET;
}

fn overflow_of<T>(result: Result<T, JoinError>) -> (Cause, usize) {
    match result.err() {
        Some(JoinError::Overflow { cause, depth, .. }) => (cause, depth),
        other => panic!("expected an overflow, not {other:?}"),
    }
}

fn budget() {
    let mut settings = stack::defaults();
    tight(&mut settings);
    let runaway = Builder::new().name("runaway").stack(settings);
    let runaway = runaway.spawn(|| stack::with_buffer(100_000, 1u8, |_| recurse_for_ever()));
    let (cause, depth) = overflow_of(runaway.unwrap().join());
    assert_eq!(cause, Cause::Budget);
    assert!((100_000..BUDGET).contains(&depth));
    println!("{depth}");
}

fn out_of_memory() {
    let watch = || {
        let threads = [(); 3].map(|()| thread::spawn(recurse_for_ever));
        threads.map(|thread| overflow_of(thread.join()).0)
    };
    assert_eq!(spawn_fixed(watch).join(), Ok([Cause::NoMemory; 3]));
}

fn panic() {
    let deep = || {
        descend(5000, &mut || {
            stack::with_buffer(50_000, 0u8, |_| panic!("on purpose"))
        })
    };
    assert_eq!(thread::spawn(deep).join(), Err::<(), _>(JoinError::Panic));

    struct Explosive;
    impl core::fmt::Display for Explosive {
        fn fmt(&self, _: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
            panic!("{Explosive}")
        }
    }
    assert_eq!(
        thread::spawn(|| panic!("{Explosive}")).join(),
        Err::<(), _>(JoinError::Panic)
    );
}

fn overflow_handler() {
    static SEEN: AtomicUsize = AtomicUsize::new(0);
    let handlers: [fn(&Thread, &Overflow); 4] = [
        |_, _| panic!("in the handler"),
        |_, _| stack::with_buffer(1 << 40, 0u8, |_| ()),
        |_, _| thread::yield_now(),
        // Ordinary code: it allocates, and grows far beyond the handler's first segment.
        |_, overflow| {
            let depths = Vec::from([overflow.depth]);
            descend(10_000, &mut || SEEN.store(depths[0], SeqCst));
        },
    ];
    for handler in handlers {
        stack::set_overflow_handler(Some(handler));
        SEEN.store(0, SeqCst);
        let (cause, depth) = overflow_of(run_with(tight, recurse_for_ever));
        assert_eq!(cause, Cause::Budget);
        assert!([0, depth].contains(&SEEN.load(SeqCst)));
    }
    assert_ne!(SEEN.load(SeqCst), 0);
}

fn poison() {
    static DROPPED: AtomicUsize = AtomicUsize::new(0);
    struct Data;
    impl Drop for Data {
        fn drop(&mut self) {
            DROPPED.fetch_add(1, SeqCst);
        }
    }

    stack::set_overflow_handler(Some(|_, _| {}));
    let endings: [fn(); 2] = [recurse_for_ever, || panic!("with the lock held")];
    for (ending, waiter_count) in endings.into_iter().flat_map(|it| [(it, 0), (it, 3)]) {
        let mutex = Mutex::new(Data);
        // SAFETY: it is joined before the mutex goes.
        let borrowed = unsafe { borrow_for_threads(&mutex) };
        let waiters = Mutex::new(Vec::new());
        // SAFETY: as above.
        let waiter_list = unsafe { borrow_for_threads(&waiters) };
        let holder = run_with(tight, move || {
            let _guard = borrowed.lock().unwrap();
            for _ in 0..waiter_count {
                waiter_list
                    .lock()
                    .unwrap()
                    .push(thread::spawn(|| borrowed.lock().is_err()));
            }
            thread::sleep(core::time::Duration::from_millis(5));
            ending();
        });
        assert!(holder.is_err());
        for waiter in waiters.lock().unwrap().drain(..) {
            assert_eq!(waiter.join(), Ok(true));
        }
        assert_eq!(mutex.try_lock().err(), Some(TryLockError::Poisoned));
        assert!(mutex.into_inner().is_err());
    }
    assert_eq!(DROPPED.load(SeqCst), 0, "poisoned data is never dropped");
}

/// A fixed stack that is 16 bytes larger each time runs out at each call into the kernel in turn.
fn overflow_at_every_step() {
    static NOTICE: Condvar = Condvar::new();
    stack::set_overflow_handler(Some(|_, _| {}));
    let (mut overflowed, mut finished) = (0, 0);
    for room in (0..2000).step_by(16) {
        let mutex = Mutex::new(0);
        // SAFETY: the thread is joined before the mutex goes.
        let borrowed = unsafe { borrow_for_threads(&mutex) };
        // The reserve soaks up what the size class adds, so that the room really grows by steps.
        let fixed = |it: &mut Settings| {
            (it.first_segment, it.extra_reserve, it.check_only) = (room, 16 << 10, true);
        };
        let result = run_with(fixed, move || {
            let guard = borrowed.lock().unwrap();
            NOTICE.notify_all();
            let (mut guard, _) = NOTICE
                .wait_timeout(guard, core::time::Duration::ZERO)
                .unwrap();
            stacklet_kernel::print!("{}", core::hint::black_box(""));
            *guard = 1;
        });
        match (result, mutex.lock().map(|value| *value)) {
            (Ok(()), Ok(1)) => finished += 1,
            (Err(JoinError::Overflow { .. }), Err(_) | Ok(0 | 1)) => overflowed += 1,
            other => panic!("{other:?}"),
        }
    }
    assert!(overflowed > 10 && finished > 10, "{overflowed}, {finished}");
}

/// Recursion, a buffer, a lock and a message. Any allocation of it may fail.
fn workload(sender: &'static mpsc::Sender<usize>, total: &'static Mutex<usize>) {
    descend(300, &mut || {
        stack::with_buffer(20_000, 0u8, |_| {
            let Ok(mut total) = total.lock() else { return };
            *total += descend(200, &mut || 1);
        });
    });
    descend(100, &mut || sender.send(1).unwrap());
}

fn every_allocation_fails() {
    stack::set_overflow_handler(Some(|_, _| {}));
    let driver = spawn_fixed(|| {
        let (sender, receiver) = mpsc::channel();
        // SAFETY: all threads that use it have ended before it goes.
        let sender = unsafe { borrow_for_threads(&sender) };
        // The threads that wait for this one give up their spares as they block.
        thread::sleep(core::time::Duration::from_millis(300));
        let segments = stack::statistics().segments_live;
        // On several CPUs some rounds allocate less than others, so one with no failure is tried again.
        let (mut n, mut casualties, mut short_rounds) = (1, 0, 0);
        while short_rounds < 10 {
            let total = Mutex::new(0);
            // SAFETY: as above.
            let total = unsafe { borrow_for_threads(&total) };
            heap::fail_nth(n);
            let workers = [(); 3].map(|()| Builder::new().spawn(move || workload(sender, total)));
            let results = workers.map(|worker| worker.map(|worker| worker.join()));
            let has_failed = heap::fail_nth(0) == 0;
            casualties += results
                .iter()
                .filter(|result| !matches!(result, Ok(Ok(()))))
                .count();

            assert_eq!(stack::statistics().segments_live, segments);
            assert_eq!(stack::statistics().alloca_blocks_live, 0);
            let messages = core::iter::from_fn(|| receiver.try_recv().ok()).count();
            if has_failed {
                (n, short_rounds) = (n + 1, 0);
            } else {
                assert_eq!((results, messages), ([Ok(Ok(())); 3], 3));
                short_rounds += 1;
            }
        }
        println!("{n} allocations, {casualties} casualties");
        assert!(casualties >= 6);
    });
    driver.join().unwrap();
}
