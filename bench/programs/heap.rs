//! `heap CASE SIZE...`: what the heap costs, for `--icount`. Prints lines of `name value`.
#![no_std]
#![no_main]

extern crate alloc;

use alloc::vec::Vec;
use core::hint::black_box;
use core::mem::MaybeUninit;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use core::time::Duration;

use stacklet_kernel::sync::mpsc;
use stacklet_kernel::{env, heap, println, stack, thread};

stacklet_kernel::main!(main);

fn main() {
    let case = env::args().nth(1).expect("a case");
    let measure: fn(usize) -> f64 = match case {
        "threads" => |count| scattered_threads(count, 40 << 10),
        "deeper-threads" => |count| scattered_threads(count, 160 << 10),
        "blocks" => scattered_blocks,
        "segment" => segment,
        "waste" => waste,
        _ => panic!("no case {case}"),
    };
    for size in env::args().skip(2) {
        println!("{size} {}", measure(size.parse().expect("a size")));
    }
}

/// The instructions of `f`, timer interrupts included, for each of `count` things that it does.
fn each(count: usize, f: impl FnOnce()) -> f64 {
    // SAFETY: every x86-64 has it.
    let now = || unsafe { core::arch::x86_64::_rdtsc() };
    let start = now();
    f();
    (now() - start) as f64 / count as f64
}

fn random_below(bound: usize) -> usize {
    static STATE: AtomicUsize = AtomicUsize::new(1);
    let next = STATE.load(Relaxed).wrapping_mul(0x5851_f42d_4c95_7f2d);
    STATE.store(next.wrapping_add(1), Relaxed);
    (next >> 32) % bound
}

fn scatter<T>(mut items: Vec<T>, mut end: impl FnMut(T)) {
    while !items.is_empty() {
        end(items.swap_remove(random_below(items.len())));
    }
}

/// Calls `bottom` under `bytes` of frames. They are large, or their own cost would hide the heap's.
#[inline(never)]
fn under(bytes: usize, bottom: &dyn Fn()) {
    const FRAME: usize = 1024;
    let frame = MaybeUninit::<[u8; FRAME - 32]>::uninit();
    black_box(&frame);
    match bytes {
        ..=FRAME => bottom(),
        _ => under(bytes - FRAME, bottom),
    }
    black_box(&frame);
}

/// Parks `count` threads at a `depth`, and then wakes and joins them one by one in scattered order.
/// Only that second half is measured.
fn scattered_threads(count: usize, depth: usize) -> f64 {
    static PARKED: AtomicUsize = AtomicUsize::new(0);
    let park = |_| {
        let (sender, receiver) = mpsc::channel::<()>();
        let wait = move || {
            PARKED.fetch_add(1, Relaxed);
            receiver.recv().unwrap_err();
        };
        (sender, thread::spawn(move || under(depth, &wait)))
    };
    let before = heap::used();
    let threads: Vec<_> = (0..count).map(park).collect();
    while PARKED.load(Relaxed) < count {
        thread::sleep(Duration::from_millis(1));
    }
    PARKED.store(0, Relaxed);
    assert!(heap::used() - before > count * depth);
    each(count, || {
        scatter(threads, |(sender, thread)| {
            drop(sender);
            thread.join().unwrap();
        });
    })
}

/// Keeps `count` blocks of 1 to 64 KiB, replaces as many at random, and frees them in scattered order.
fn scattered_blocks(count: usize) -> f64 {
    let block = || black_box(Vec::<u8>::with_capacity(1025 + random_below(63 << 10)));
    each(2 * count, || {
        let mut blocks: Vec<_> = (0..count).map(|_| block()).collect();
        (0..count).for_each(|_| blocks[random_below(count)] = block());
        scatter(blocks, drop);
    })
}

/// What it adds to a short thread to grow by a segment of `bytes`, which its end frees again.
fn segment(bytes: usize) -> f64 {
    const TURNS: usize = 1000;
    let mut settings = stack::defaults();
    settings.first_segment = 512;
    (settings.min_segment, settings.max_segment) = (bytes, bytes);
    let turns = move |room: usize| {
        let allocated = stack::statistics().segments_allocated;
        let cost = each(TURNS, || {
            for _ in 0..TURNS {
                let thread = thread::Builder::new().stack(settings);
                let grower = thread.spawn(move || stack::ensure(room, || ()));
                grower.unwrap().join().unwrap();
            }
        });
        (cost, stack::statistics().segments_allocated - allocated)
    };
    let [(without, none), (with, segments)] = stack::ensure(8 << 10, || [0, 1024].map(turns));
    assert!(none < 10 && segments >= TURNS);
    with - without
}

/// The largest percentage of an allocation that its size class adds, from half of `bytes` up.
fn waste(bytes: usize) -> f64 {
    let share = |size: usize| {
        let before = heap::used();
        let block = black_box(Vec::<u8>::with_capacity(size));
        let taken = heap::used() - before;
        drop(block);
        100.0 * (taken - size) as f64 / taken as f64
    };
    let sizes = bytes / 2 + 1..=bytes;
    stack::ensure(8 << 10, || sizes.map(share).fold(0.0, f64::max))
}
