//! The API that reads like `std::thread` and `std::sync`.

use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use stacklet_kernel::sync::mpsc::{self, RecvError, SendError, TryRecvError};
use stacklet_kernel::sync::{Arc, Condvar, Mutex, TryLockError};
use stacklet_kernel::thread::{self, Builder};
use stacklet_kernel::time::Instant;

use crate::support::descend;

crate::cases!(join, detach, sleep, mutex, condvar, channel);

const MILLISECOND: Duration = Duration::from_millis(1);

fn join() {
    #[repr(align(256))]
    struct Large([u8; 3000]);

    let text = String::from("moved in");
    let named = Builder::new().name("worker").spawn(move || {
        (
            text + ", and out",
            thread::current().name().map(String::from),
            thread::current().id(),
        )
    });
    let named = named.unwrap();
    let handle = named.thread().clone();
    let (text, name, id) = named.join().unwrap();
    assert_eq!(
        (&*text, name.as_deref()),
        ("moved in, and out", Some("worker"))
    );
    assert_eq!((id, handle.name()), (handle.id(), Some("worker")));
    assert_ne!(id, thread::current().id());

    let large = Large([3; 3000]);
    let doubled = thread::spawn(move || Large({ large }.0.map(|byte| byte * 2)));
    while !doubled.is_finished() {
        thread::yield_now();
    }
    assert_eq!(doubled.join().unwrap().0, [6; 3000]);
}

/// A result that nobody takes is dropped, whether the handle goes first or last.
fn detach() {
    let token = Arc::new(());
    for wait_first in [false, true] {
        let result = token.clone();
        let handle = thread::spawn(move || result);
        while wait_first && !handle.is_finished() {
            thread::yield_now();
        }
        drop(handle);
        while Arc::strong_count(&token) > 1 {
            thread::yield_now();
        }
    }
    assert_eq!(Arc::into_inner(token), Some(()));
}

fn sleep() {
    let sleepers = [30, 0, 10, 20].map(|count| {
        thread::spawn(move || {
            let start = Instant::now();
            thread::sleep(MILLISECOND * count);
            assert!(start.elapsed() >= MILLISECOND * count);
        })
    });
    for sleeper in sleepers {
        sleeper.join().unwrap();
    }
}

fn mutex() {
    let counter = Arc::new(Mutex::new(0));
    let adders: Vec<_> = (0..8)
        .map(|depth| {
            let counter = counter.clone();
            thread::spawn(move || {
                for turn in 0..300 {
                    let mut count = counter.lock().unwrap();
                    let seen = *count;
                    if turn % 3 == 0 {
                        descend(depth * 10, &mut thread::yield_now);
                    }
                    *count = seen + 1;
                }
            })
        })
        .collect();
    adders.into_iter().for_each(|adder| adder.join().unwrap());

    let guard = counter.try_lock().unwrap();
    assert_eq!(counter.try_lock().unwrap_err(), TryLockError::WouldBlock);
    drop(guard);
    assert_eq!(Arc::into_inner(counter).unwrap().into_inner(), Ok(2400));
}

fn condvar() {
    static TURN: Mutex<usize> = Mutex::new(0);
    static CHANGED: Condvar = Condvar::new();

    let players = [0, 1, 2].map(|seat| {
        thread::spawn(move || {
            for _ in 0..100 {
                let turn = CHANGED.wait_while(TURN.lock().unwrap(), |turn| *turn % 3 != seat);
                *turn.unwrap() += 1;
                CHANGED.notify_all();
            }
        })
    });
    players
        .into_iter()
        .for_each(|player| player.join().unwrap());

    let (turn, result) = CHANGED
        .wait_timeout(TURN.lock().unwrap(), MILLISECOND)
        .unwrap();
    assert_eq!((*turn, result.timed_out()), (300, true));
    let notifier = thread::spawn(|| {
        drop(TURN.lock());
        CHANGED.notify_one();
    });
    assert!(
        !CHANGED
            .wait_timeout(turn, Duration::MAX)
            .unwrap()
            .1
            .timed_out()
    );
    notifier.join().unwrap();
}

fn channel() {
    let (sender, receiver) = mpsc::channel();
    assert_eq!(receiver.try_recv(), Err(TryRecvError::Empty));
    assert_eq!(receiver.recv_timeout(MILLISECOND), Err(TryRecvError::Empty));
    for source in 0..4 {
        let sender = sender.clone();
        thread::spawn(move || (0..500).for_each(|serial| sender.send((source, serial)).unwrap()));
    }
    drop(sender);
    let mut expected = [0; 4];
    while let Ok((source, serial)) = receiver.recv() {
        assert_eq!(serial, expected[source]);
        expected[source] += 1;
    }
    assert_eq!((expected, receiver.recv()), ([500; 4], Err(RecvError)));

    let (sender, receiver) = mpsc::channel();
    sender
        .send(String::from("dropped with the receiver"))
        .unwrap();
    drop(receiver);
    assert_eq!(
        sender.send(String::from("back")),
        Err(SendError(String::from("back")))
    );
}
