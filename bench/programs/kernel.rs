//! `kernel CASE SIZE`: the kernel's own costs, for `--icount`. Prints lines of `name value`.
#![no_std]
#![no_main]

extern crate alloc;

use alloc::vec::Vec;
use core::hint::black_box;
use core::mem::MaybeUninit;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use core::time::Duration;

use stacklet_kernel::sync::{Condvar, Mutex, mpsc};
use stacklet_kernel::thread::{self, JoinHandle};
use stacklet_kernel::{env, heap, interrupt, println, stack};

stacklet_kernel::main!(main);

fn main() {
    let mut arguments = env::args().skip(1);
    let case = arguments.next().expect("a case");
    let size = arguments.next().and_then(|it| it.parse().ok());
    let size = size.expect("a size");
    match case {
        "crossing" => crossing(size),
        "boundaries" => (1..=3).for_each(|count| boundaries(count, size)),
        "threads" => threads(size),
        "parked" => memory_of_each(size, |_| 0),
        "mixed" => memory_of_each(size, |index| match index % 100 {
            0 => 2048,
            1..10 => 64,
            _ => 0,
        }),
        "crowd" => crowd(size),
        "one-by-one" => memory_by_depth(size, true, |frames, _| frames),
        "all-at-once" => memory_by_depth(size, false, |frames, _| frames),
        "irregular" => memory_by_depth(size, true, |frames, index| {
            frames / 2 + index.pow(3) % 1009 * (frames + 1) / 1009
        }),
        "wake" => wake(size),
        _ => panic!("no case {case}"),
    }
}

fn instructions(f: impl FnOnce()) -> u64 {
    // SAFETY: every x86-64 has it.
    let now = || unsafe { core::arch::x86_64::_rdtsc() };
    let start = now();
    f();
    now() - start
}

/// The instructions of one warm call of `f`, timer interrupts included.
#[inline(always)]
fn each(turns: usize, mut f: impl FnMut()) -> f64 {
    f();
    instructions(|| (0..turns).for_each(|_| f())) as f64 / turns as f64
}

/// Runs `f` in a frame of `BYTES`.
#[inline(never)]
fn in_frame<const BYTES: usize>(f: &dyn Fn()) {
    let frame = MaybeUninit::<[u8; BYTES]>::uninit();
    black_box(&frame);
    black_box(f)();
    black_box(&frame);
}

/// What a split adds to a call.
fn crossing(turns: usize) {
    let call = black_box(in_frame::<4096> as fn(&dyn Fn()));
    let measure = move || {
        let splits = stack::usage().splits;
        let cost = each(turns, || call(&|| ()));
        (cost, (stack::usage().splits - splits) as usize / turns)
    };
    let with_room = |bytes| {
        let mut settings = stack::defaults();
        settings.first_segment = bytes;
        let thread = thread::Builder::new().stack(settings).spawn(measure);
        thread.unwrap().join().unwrap()
    };
    let ((across, splits), (away, no_splits)) = (with_room(2048), with_room(8192));
    assert_eq!((splits, no_splits), (1, 0));
    println!("crossing {}", across - away);
}

/// The allocations of a warm loop whose calls cross `count` boundaries.
fn boundaries(count: usize, turns: usize) {
    // Each frame is too large for what the one before has left of its segment.
    fn chain(count: usize) {
        in_frame::<{ 4 << 10 }>(&|| {
            if count > 1 {
                in_frame::<{ 16 << 10 }>(&|| {
                    if count > 2 {
                        in_frame::<{ 64 << 10 }>(&|| ());
                    }
                });
            }
        });
    }
    let chain = black_box(chain as fn(usize));
    let measure = move || {
        chain(count);
        let (splits, allocations) = (stack::usage().splits, heap::allocations());
        (0..turns).for_each(|_| chain(count));
        let allocations = heap::allocations() - allocations;
        let splits = (stack::usage().splits - splits) as usize;
        assert_eq!(splits, count * turns);
        println!("{count} {allocations}");
    };
    thread::spawn(move || stack::ensure(1024, measure))
        .join()
        .unwrap();
}

fn threads(turns: usize) {
    static DONE: AtomicBool = AtomicBool::new(false);
    let partner = thread::spawn(|| {
        while !DONE.load(Relaxed) {
            thread::yield_now();
        }
    });
    // Each turn is two yields: ours and the partner's.
    println!("yield {}", each(turns, thread::yield_now) / 2.0);
    DONE.store(true, Relaxed);
    partner.join().unwrap();

    let spawn_and_join = || assert_eq!(thread::spawn(|| black_box(7)).join(), Ok(7));
    println!("spawn {}", each(turns, spawn_and_join));
}

/// How many threads wait at the gate, and whether it is open.
static GATE: Mutex<(usize, bool)> = Mutex::new((0, false));
static OPENED: Condvar = Condvar::new();

fn park() {
    let mut gate = GATE.lock().unwrap();
    gate.0 += 1;
    drop(OPENED.wait_while(gate, |gate| !gate.1));
}

/// Parks below `frames` frames of 128 bytes.
#[inline(never)]
fn park_at(frames: usize) {
    let frame = MaybeUninit::<[u8; 96]>::uninit();
    black_box(&frame);
    if frames > 1 {
        park_at(frames - 1)
    } else {
        park()
    }
    black_box(&frame);
}

/// Fills `handles` to its capacity with threads, and waits until all have parked.
fn park_all(handles: &mut Vec<JoinHandle<()>>, frames: fn(usize) -> usize) {
    for frames in (0..handles.capacity()).map(frames) {
        let run = move || if frames > 0 { park_at(frames) } else { park() };
        handles.push(thread::spawn(run));
    }
    wait_until_parked(handles.len());
}

fn wait_until_parked(threads: usize) {
    while GATE.lock().unwrap().0 < threads {
        thread::yield_now();
    }
}

/// Wakes the threads, and joins them in scattered order.
fn join_all(mut handles: Vec<JoinHandle<()>>) {
    GATE.lock().unwrap().1 = true;
    OPENED.notify_all();
    let mut random: usize = 1;
    while !handles.is_empty() {
        random = random.wrapping_mul(0x5851_f42d_4c95_7f2d).wrapping_add(1);
        let index = (random >> 32) % handles.len();
        handles.swap_remove(index).join().unwrap();
    }
}

/// The heap that can still be had. Unlike `heap::used`, this sees the allocator's own waste.
fn free_bytes() -> usize {
    let mut pieces = Vec::with_capacity(heap::size() >> 14);
    for size in [512 << 10, 16 << 10] {
        let mut piece = Vec::<u8>::new();
        while piece.try_reserve_exact(size).is_ok() {
            pieces.push(black_box(core::mem::take(&mut piece)));
        }
    }
    pieces.iter().map(Vec::capacity).sum()
}

fn memory_of_each(threads: usize, frames: fn(usize) -> usize) {
    let mut handles = Vec::with_capacity(threads);
    let before = free_bytes();
    park_all(&mut handles, frames);
    println!("bytes {}", (before - free_bytes()) / threads);
    join_all(handles);
}

/// The bytes of each of so many `threads`, for depths up to 64 KiB. All have one spawn site, so each
/// depth starts with what the one before has taught.
fn memory_by_depth(threads: usize, start_each: bool, vary: fn(usize, usize) -> usize) {
    // Or the first would run while the last are being spawned.
    interrupt::set_period(Duration::from_secs(1));
    for frames in [
        1, 2, 3, 5, 8, 12, 17, 24, 33, 48, 65, 96, 150, 257, 384, 512,
    ] {
        *GATE.lock().unwrap() = (0, false);
        let mut handles = Vec::with_capacity(threads);
        let before = heap::used();
        for index in 0..threads {
            let frames = vary(frames, index);
            handles.push(thread::spawn(move || park_at(frames)));
            if start_each {
                thread::yield_now();
            }
        }
        wait_until_parked(threads);
        println!("{} {}", 128 * frames, (heap::used() - before) / threads);
        join_all(handles);
    }
}

/// One turn of a server: it is woken, calls 1 KiB deep, answers, and blocks again.
fn wake(turns: usize) {
    let ((ask, requests), (answer, answers)) = (mpsc::channel(), mpsc::channel());
    let server = thread::spawn(move || {
        for () in requests {
            in_frame::<1024>(&|| ());
            answer.send(()).unwrap();
        }
    });
    let turn = || {
        ask.send(()).unwrap();
        answers.recv().unwrap();
    };
    println!("wake {}", stack::ensure(4096, || each(turns, turn)));
    drop(ask);
    server.join().unwrap();
}

fn crowd(threads: usize) {
    let cost = instructions(|| {
        let mut handles = Vec::with_capacity(threads);
        park_all(&mut handles, |_| 0);
        join_all(handles);
    });
    println!("instructions {cost}");
}
