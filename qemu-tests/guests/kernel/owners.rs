//! What becomes of a mutex whose owner ends, whether that is a thread or a handler.

use alloc::vec::Vec;
use core::hint::{black_box, spin_loop};
use core::mem::forget;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use core::time::Duration;

use stacklet_kernel::sync::{Mutex, TryLockError};
use stacklet_kernel::thread::{self, JoinError};
use stacklet_kernel::{debug, env, interrupt, stack};

use crate::support::{
    borrow_for_threads, fail_quietly, instructions, recurse_for_ever, run_with, spoil_free_memory,
};

crate::cases!(
    poison_by_a_stop_of_the_world,
    poison_by_an_overflow_handler,
    poison_by_an_interrupt_handler,
    a_guard_outlives_a_stop_of_the_world,
    poison_reaches_the_waiters_of_each_mutex,
    an_ending_owner_wakes_no_others,
    forgotten_guards_cannot_wrap_a_count,
);

const MOMENT: Duration = Duration::from_millis(5);

#[track_caller]
fn assert_poisoned<T>(mutex: &Mutex<T>) {
    assert_eq!(mutex.try_lock().err(), Some(TryLockError::Poisoned));
    assert!(mutex.lock().is_err());
}

fn poison_by_a_stop_of_the_world() {
    static SHARED: Mutex<()> = Mutex::new(());
    let stopper = thread::spawn(|| {
        debug::stop_world(|_| {
            let _guard = SHARED.lock().unwrap();
            fail_quietly();
        });
    });
    assert_eq!(stopper.join(), Err(JoinError::Panic));
    assert_poisoned(&SHARED);
    assert!(debug::stop_world(|_| SHARED.lock().is_err()));
}

fn poison_by_an_overflow_handler() {
    static SHARED: Mutex<()> = Mutex::new(());
    stack::set_overflow_handler(Some(|_, _| {
        let _guard = SHARED.lock().unwrap();
        fail_quietly();
    }));
    assert!(run_with(|it| it.budget = 10_000, recurse_for_ever).is_err());
    assert_poisoned(&SHARED);
}

/// The handler takes its mutexes in one call and fails in a later one, so that threads can wait.
fn poison_by_an_interrupt_handler() {
    static MUTEXES: [Mutex<()>; 3] = [const { Mutex::new(()) }; _];
    static HOLDER: AtomicUsize = AtomicUsize::new(usize::MAX);
    static MAY_FAIL: AtomicBool = AtomicBool::new(false);
    static SEEN: AtomicBool = AtomicBool::new(false);
    let [awaited, unwatched, for_next_handler] = &MUTEXES;

    interrupt::set_handler(Some(|_| {
        let cpu = env::current_cpu();
        if let Ok(guard) = MUTEXES[0].try_lock() {
            forget((guard, MUTEXES[1].lock(), MUTEXES[2].lock()));
            HOLDER.store(cpu, SeqCst);
        } else if HOLDER.load(SeqCst) == cpu && MAY_FAIL.load(SeqCst) {
            fail_quietly();
        }
    }));
    while HOLDER.load(SeqCst) == usize::MAX {
        spin_loop();
    }
    let waiters = [(); 3].map(|()| thread::spawn(|| awaited.lock().is_err()));
    thread::sleep(MOMENT);
    assert_eq!(unwatched.try_lock().err(), Some(TryLockError::WouldBlock));
    MAY_FAIL.store(true, SeqCst);
    assert_eq!(waiters.map(thread::JoinHandle::join), [Ok(true); 3]);
    assert_poisoned(unwatched);

    // The next handler runs in the same task, and must not take the mutex for its own.
    thread::sleep(MOMENT);
    interrupt::set_handler(Some(|_| {
        let is_poisoned = MUTEXES[2].try_lock().err() == Some(TryLockError::Poisoned);
        SEEN.fetch_or(is_poisoned, SeqCst);
    }));
    while !SEEN.load(SeqCst) {
        spin_loop();
    }
    interrupt::set_handler(None);
    assert!(for_next_handler.lock().is_err());
}

/// The guard is then the thread's: another closure's failure leaves it alone, and the thread's does not.
fn a_guard_outlives_a_stop_of_the_world() {
    static SHARED: Mutex<u32> = Mutex::new(0);
    let mut guard = debug::stop_world(|_| SHARED.lock().unwrap());
    let other = thread::spawn(|| debug::stop_world(|_| fail_quietly()));
    assert!(other.join().is_err());
    assert_eq!(SHARED.try_lock().err(), Some(TryLockError::WouldBlock));
    *guard = 7;
    drop(guard);
    assert_eq!(*SHARED.lock().unwrap(), 7);

    let forgetful = thread::spawn(|| forget(debug::stop_world(|_| SHARED.lock())));
    forgetful.join().unwrap();
    assert_poisoned(&SHARED);
}

/// For `--icount`. The owner got its mutexes by waiting, so each has changed hands with waiters behind.
fn poison_reaches_the_waiters_of_each_mutex() {
    let mutexes = [const { Mutex::new(()) }; 4];
    // SAFETY: all threads are joined before the mutexes go.
    let mutexes = unsafe { borrow_for_threads(&mutexes) };
    let guards = mutexes.each_ref().map(Mutex::lock);
    let owner = thread::spawn(|| mutexes.iter().map(Mutex::lock).for_each(forget));
    let mut waiters = Vec::new();
    for (mutex, guard) in mutexes.iter().zip(guards) {
        thread::sleep(MOMENT);
        let wait = move || mutex.lock().is_err();
        waiters.extend([(); 3].map(|()| thread::spawn(wait)));
        thread::sleep(MOMENT);
        drop(guard);
    }
    owner.join().unwrap();
    assert!(waiters.into_iter().all(|waiter| waiter.join() == Ok(true)));
    mutexes.iter().for_each(assert_poisoned);
}

/// For `--icount`.
fn an_ending_owner_wakes_no_others() {
    let cost_among = |count: usize| {
        let gates: Vec<_> = (0..count).map(|_| Mutex::new(())).collect();
        // SAFETY: all threads are joined before the mutexes go.
        let gates = unsafe { borrow_for_threads(&gates) };
        let guards: Vec<_> = gates.iter().map(Mutex::lock).collect();
        let wait_at = |gate: &'static Mutex<()>| thread::spawn(|| gate.lock().is_ok());
        let waiters: Vec<_> = gates.iter().map(wait_at).collect();
        thread::sleep(10 * MOMENT);

        let start = instructions();
        for _ in 0..100 {
            let own = Mutex::new(());
            // SAFETY: as above.
            let own = unsafe { borrow_for_threads(&own) };
            thread::spawn(|| forget(own.lock())).join().unwrap();
        }
        let cost = instructions() - start;
        drop(guards);
        assert!(waiters.into_iter().all(|waiter| waiter.join() == Ok(true)));
        cost
    };
    let (few, many) = (cost_among(1), cost_among(4000));
    assert!(many < few * 3 / 2, "{many} instructions against {few}");
}

/// If 2^24 of them took the count back to 0, the task would be freed while `SHARED` names it.
fn forgotten_guards_cannot_wrap_a_count() {
    let mut mutexes: Vec<_> = (0..1 << 24).map(|_| Mutex::new(())).collect();
    // SAFETY: the thread is joined before the mutexes go.
    let all = unsafe { borrow_for_threads(&mutexes) };
    let locker = thread::spawn(|| all.iter().map(Mutex::lock).for_each(forget));
    locker.join().unwrap();
    black_box(spoil_free_memory());
    assert_poisoned(&mutexes.pop().unwrap());
}
