//! A recursion with no end fails before other threads run short of memory.

use alloc::vec::Vec;
use core::hint::black_box;

use stacklet_kernel::stack::{self, Cause};
use stacklet_kernel::sync::Mutex;
use stacklet_kernel::thread::{self, JoinError, JoinHandle};
use stacklet_kernel::{heap, println};

use crate::support::{
    borrow_for_threads, descend, exhaust_heap, number_argument, recurse_in_large_frames,
};

crate::cases!(
    runaways,
    one_recursion_has_most_of_what_is_free,
    an_overflow_handler_grows_with_the_heap_full,
);

fn depth_reached(runaway: JoinHandle<()>) -> usize {
    match runaway.join() {
        Err(JoinError::Overflow {
            cause: Cause::NoMemory,
            depth,
            ..
        }) => depth,
        other => panic!("expected to run out of memory, not {other:?}"),
    }
}

/// An ordinary thread's work: blocks of all sizes, and a recursion.
fn work() {
    for size in [64, 3000, 16 << 10, 200 << 10] {
        black_box(Vec::<u8>::with_capacity(size));
    }
    // Among many runaways, some are no deeper than an honest stack of 500 KiB, and look the same.
    let bytes = if number_argument(2) == 1 {
        500 << 10
    } else {
        30 << 10
    };
    descend(bytes / 48, &mut || assert!(stack::usage().depth > bytes));
}

/// Starts as many runaways as the argument says, and works meanwhile.
fn runaways() {
    // The handler runs at the worst moment: the stack has all that it can get, and still holds it.
    stack::set_overflow_handler(Some(|_, _| work()));
    let start = |_| thread::spawn(recurse_in_large_frames);
    let runaways: Vec<_> = (0..number_argument(2)).map(start).collect();
    while !runaways.iter().all(JoinHandle::is_finished) {
        thread::spawn(work).join().unwrap();
    }
    let deepest = runaways.into_iter().map(depth_reached).max().unwrap();
    println!("{}", 100 * deepest / heap::size());
}

fn one_recursion_has_most_of_what_is_free() {
    stack::set_overflow_handler(Some(|_, _| {}));
    for (percent_taken, percent_of_rest) in [(0, 80), (50, 70), (80, 50)] {
        let data = black_box(Vec::<u8>::with_capacity(heap::size() / 100 * percent_taken));
        let free = heap::size() - heap::used();
        let share = 100 * depth_reached(thread::spawn(recurse_in_large_frames)) / free;
        assert!((percent_of_rest..90).contains(&share), "{share}%");
        drop(data);
    }
}

/// The handler's own depth counts, and not that of the thread that it runs for.
fn an_overflow_handler_grows_with_the_heap_full() {
    stack::set_overflow_handler(Some(|_, _| {
        let segments = stack::ensure(40 << 10, || stack::usage().segments);
        println!("{segments} segments");
    }));
    let hoard = Mutex::new(Vec::new());
    // SAFETY: the thread is joined before the hoard goes.
    let kept = unsafe { borrow_for_threads(&hoard) };
    depth_reached(thread::spawn(move || {
        descend(5000, &mut || {
            *kept.lock().unwrap() = exhaust_heap();
            recurse_in_large_frames();
        });
    }));
}
