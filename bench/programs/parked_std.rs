//! parked_std THREADS: the memory of each waiting thread of `std`, its handle included.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

/// The heap that can still be had, so that the allocator's own waste counts.
fn free_bytes() -> usize {
    const BLOCK: usize = 16 << 10;
    let mut blocks: Vec<Vec<u8>> = Vec::with_capacity(1 << 16);
    loop {
        let mut block = Vec::new();
        if block.try_reserve_exact(BLOCK).is_err() {
            return std::hint::black_box(blocks).len() * BLOCK;
        }
        blocks.push(block);
    }
}

fn main() {
    static ARRIVED: AtomicUsize = AtomicUsize::new(0);
    let count: usize = std::env::args()
        .nth(1)
        .and_then(|it| it.parse().ok())
        .expect("a count");
    let before = free_bytes();
    let park = || {
        ARRIVED.fetch_add(1, SeqCst);
        thread::park();
    };
    let threads: Vec<_> = (0..count).map(|_| thread::spawn(park)).collect();
    while ARRIVED.load(SeqCst) < count {
        thread::yield_now();
    }
    thread::sleep(Duration::from_millis(10));
    println!("bytes {}", (before - free_bytes()) / count);
    for thread in threads {
        thread.thread().unpark();
        thread.join().expect("the thread ends");
    }
}
