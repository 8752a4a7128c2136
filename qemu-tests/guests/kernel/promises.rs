//! Smaller promises of the manual and the API's documentation.

use alloc::vec::Vec;
use core::hint::{black_box, spin_loop};
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use core::time::Duration;

use stacklet_kernel::sync::mpsc::{self, TryRecvError};
use stacklet_kernel::sync::{Condvar, Mutex};
use stacklet_kernel::time::Instant;
use stacklet_kernel::{debug, env, heap, interrupt, println, stack, thread};

use crate::support::{Gate, borrow_for_threads, fail_quietly, spawn_fixed};

crate::cases!(
    what_a_failed_thread_leaves,
    waiters_are_served_in_order,
    a_busy_cpu_ticks_and_wakes_sleepers,
    a_busy_cpu_takes_from_a_busier_one,
    a_small_closure_fits_a_kibibyte,
    handlers_may_send,
    lines_come_out_whole,
);

const MOMENT: Duration = Duration::from_millis(5);

fn what_a_failed_thread_leaves() {
    static IS_DROPPED: AtomicBool = AtomicBool::new(false);
    struct Owned;
    impl Drop for Owned {
        fn drop(&mut self) {
            IS_DROPPED.store(true, SeqCst);
        }
    }
    stack::set_overflow_handler(Some(|_, _| {}));
    let watch = || {
        let ((sender, receiver), mutex) = (mpsc::channel::<()>(), Mutex::new(()));
        let sender = core::mem::ManuallyDrop::new(sender);
        // SAFETY: the thread is joined before the mutex goes. Its `Sender` is never dropped, as is
        // asserted below, so the other copy can be.
        let (lent, copy) = unsafe { (borrow_for_threads(&mutex), core::ptr::read(&*sender)) };
        // By then the threads that wait for this one have given up their spares.
        thread::sleep(MOMENT);
        let before = heap::used();
        let failing = thread::spawn(move || {
            let _held = (Owned, copy, lent.lock());
            fail_quietly();
        });
        assert!(failing.join().is_err() && !IS_DROPPED.load(SeqCst));
        assert_eq!(receiver.try_recv(), Err(TryRecvError::Empty));
        assert!(heap::used() > before + 500, "the mutex keeps the task");
        assert!(mutex.lock().is_err());
        assert_eq!(heap::used(), before);
        drop(core::mem::ManuallyDrop::into_inner(sender));
    };
    spawn_fixed(watch).join().unwrap();
}

fn waiters_are_served_in_order() {
    static ORDER: Mutex<Vec<usize>> = Mutex::new(Vec::new());
    static CALLED: Condvar = Condvar::new();
    let guard = ORDER.lock().unwrap();
    let waiters = [0, 1, 2, 3].map(|index| {
        let waiter = thread::spawn(move || {
            let mut order = ORDER.lock().unwrap();
            order.push(index);
            CALLED.wait(order).unwrap().push(index);
        });
        thread::sleep(MOMENT);
        waiter
    });
    drop(guard);
    // Whoever unlocks and locks again goes to the back.
    assert_eq!(*ORDER.lock().unwrap(), [0, 1, 2, 3]);
    for waiter in waiters {
        CALLED.notify_one();
        waiter.join().unwrap();
    }
    let order = core::mem::take(&mut *ORDER.lock().unwrap());
    assert_eq!(order[4..], [0, 1, 2, 3]);
}

/// For `--icount`.
fn a_busy_cpu_ticks_and_wakes_sleepers() {
    static TICKS: AtomicUsize = AtomicUsize::new(0);
    static DONE: AtomicBool = AtomicBool::new(false);
    let spinner = thread::spawn(|| {
        while !DONE.load(SeqCst) {
            black_box(());
        }
    });
    interrupt::set_handler(Some(|_| _ = TICKS.fetch_add(1, SeqCst)));
    let start = Instant::now();
    thread::sleep(Duration::from_millis(21));
    // The first tick after the deadline, with the default period of 2 ms.
    assert!((21..=23).contains(&start.elapsed().as_millis()));
    assert!((11..=12).contains(&TICKS.load(SeqCst)));
    interrupt::set_handler(None);
    DONE.store(true, SeqCst);
    spinner.join().unwrap();
}

/// For two CPUs, neither of which is ever idle.
fn a_busy_cpu_takes_from_a_busier_one() {
    static SEEN: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; _];
    let spin_until = |group: usize, awaited: usize| {
        move || {
            while SEEN[awaited].load(SeqCst) != 0b11 {
                SEEN[group].fetch_or(1 << env::current_cpu(), SeqCst);
                spin_loop();
            }
        }
    };
    let first = thread::spawn(spin_until(0, 1));
    spin_until(0, 0)();
    // These are all queued on one CPU.
    let later = debug::stop_world(|_| [(); 6].map(|()| thread::spawn(spin_until(1, 1))));
    later.into_iter().for_each(|it| it.join().unwrap());
    first.join().unwrap();
}

fn a_small_closure_fits_a_kibibyte() {
    static GATE: Gate = Gate::new();
    let watch = || {
        thread::sleep(MOMENT);
        let (before, captured) = (heap::used(), black_box([7u8; 48]));
        let parked = thread::spawn(move || (GATE.pass(), captured[47]).1);
        GATE.await_arrivals(1);
        let bytes = heap::used() - before;
        GATE.open();
        assert_eq!(parked.join(), Ok(7));
        assert!((500..=1024).contains(&bytes), "{bytes}");
    };
    spawn_fixed(watch).join().unwrap();
}

/// Each kind of handler sends the id that it finds itself under.
fn handlers_may_send() {
    static SENDER: Mutex<Option<mpsc::Sender<u64>>> = Mutex::new(None);
    fn send() {
        if let Some(sender) = SENDER.lock().unwrap().take() {
            sender.send(thread::current().id()).unwrap();
        }
    }
    stack::set_overflow_handler(Some(|_, _| send()));
    let ways: [fn(); 3] = [
        || debug::stop_world(|_| send()),
        || _ = thread::spawn(fail_quietly).join(),
        || interrupt::set_handler(Some(|_| send())),
    ];
    for way in ways {
        let (sender, receiver) = mpsc::channel();
        *SENDER.lock().unwrap() = Some(sender);
        way();
        assert_eq!(receiver.recv(), Ok(0));
    }
    interrupt::set_handler(None);
    let oldest = debug::stop_world(|world| world.threads().next()).unwrap();
    assert_eq!((oldest.id(), oldest.name()), (1, Some("main")));
}

/// Each line is 512 bytes, and its thread yields between any two of them.
fn lines_come_out_whole() {
    struct Line(char);
    impl core::fmt::Display for Line {
        fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
            (0..511).try_for_each(|_| (thread::yield_now(), write!(f, "{}", self.0)).1)
        }
    }
    let print = |letter| move || (0..5).for_each(|_| println!("{}", Line(letter)));
    let printers = ['a', 'b', 'c'].map(|letter| thread::spawn(print(letter)));
    printers.into_iter().for_each(|it| it.join().unwrap());
}
