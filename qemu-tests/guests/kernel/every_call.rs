//! Abandons a thread at each call of each operation on locks, channels and threads.
//!
//! It is for an unoptimised build under `--stress`. Nothing is inlined there, and each call needs a
//! segment, which `fail_nth` can refuse. What the thread owned leaks, so this runs on the main thread.

use alloc::boxed::Box;
use core::time::Duration;

use stacklet_kernel::sync::{Condvar, Mutex, TryLockError, mpsc};
use stacklet_kernel::thread::{self, Builder};
use stacklet_kernel::{debug, heap, println, stack};

use crate::support::{spawn_fixed, spoil_free_memory};

crate::cases!(abandoned_at_every_call);

struct Shared {
    /// Two counts that are equal whenever the lock is free.
    pair: Mutex<(u32, u32)>,
    changed: Condvar,
    sender: mpsc::Sender<u32>,
}

#[inline(never)]
fn increment(count: &mut u32) {
    *count += 1;
}

fn change(pair: &mut (u32, u32)) {
    increment(&mut pair.0);
    increment(&mut pair.1);
}

const OPERATIONS: [fn(&'static Shared); 8] = [
    |shared| change(&mut shared.pair.lock().unwrap()),
    |shared| change(&mut shared.pair.try_lock().unwrap()),
    |shared| {
        let guard = shared.pair.lock().unwrap();
        shared.changed.notify_all();
        drop(shared.changed.wait_timeout(guard, Duration::ZERO));
    },
    |shared| debug::stop_world(|_| change(&mut shared.pair.lock().unwrap())),
    |shared| shared.sender.clone().send(7).unwrap(),
    |_| drop(thread::current().clone()),
    |_| drop(Builder::new().spawn(|| 7)),
    |_| _ = Builder::new().spawn(|| 7).map(thread::JoinHandle::join),
];

/// Returns whether the operation made fewer than `n` allocations.
fn try_with_failure(operation: fn(&'static Shared), n: usize) -> bool {
    let (sender, receiver) = mpsc::channel();
    let shared: &Shared = Box::leak(Box::new(Shared {
        pair: Mutex::new((0, 0)),
        changed: Condvar::new(),
        sender,
    }));
    let victim = thread::spawn(move || {
        heap::fail_nth(n);
        operation(shared);
        heap::fail_nth(0) != 0
    });
    let is_unharmed = victim.join() == Ok(true);
    heap::fail_nth(0);

    // If the victim's task has been freed too early, it now looks like one that still runs.
    let spoiled = spoil_free_memory();
    match shared.pair.try_lock() {
        Ok(pair) => assert_eq!(pair.0, pair.1),
        Err(error) => assert_eq!((error, is_unharmed), (TryLockError::Poisoned, false)),
    }
    shared.sender.send(8).unwrap();
    assert!(matches!(receiver.recv(), Ok(7 | 8)));
    drop(spoiled);
    is_unharmed
}

fn abandoned_at_every_call() {
    stack::set_overflow_handler(Some(|_, _| {}));
    let sweep = |operation| (1..).find(|&n| try_with_failure(operation, n)).unwrap();
    let calls = spawn_fixed(move || OPERATIONS.map(sweep)).join().unwrap();
    calls.iter().for_each(|calls| println!("{calls}"));
}
