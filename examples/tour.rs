//! What `stacklet run` shows when it is given no program. Every figure is measured as it runs.
#![no_std]
#![no_main]
#![forbid(unsafe_code)]

extern crate alloc;

use alloc::vec::Vec;
use core::hint::black_box;

use stacklet_kernel::stack::{self, Usage};
use stacklet_kernel::sync::{Condvar, Mutex};
use stacklet_kernel::{env, heap, println, thread};

stacklet_kernel::main!(main);

fn main() {
    // Under --stress each frame has a segment to itself, and takes far more memory.
    let scale = if env::is_stressed() { 10 } else { 1 };
    println!("Stacklet: threads on split stacks\n");
    on_new_thread(move || deep_recursion(1_000_000 / scale));
    on_new_thread(move || many_threads(10_000 / scale));
    on_new_thread(alloca_fallback);
    on_new_thread(overflow);
    println!("Now run your own: stacklet run examples/hello.c");
}

fn on_new_thread(stop: impl FnOnce() + Send + 'static) {
    thread::spawn(stop).join().expect("the tour goes on");
    println!();
}

/// Goes `calls` deep, and measures the stack there.
fn descend(calls: usize) -> Usage {
    match calls {
        0 => stack::usage(),
        _ => black_box(descend(calls - 1)),
    }
}

fn deep_recursion(calls: usize) {
    let start = stack::usage();
    let bottom = descend(calls);
    let back = stack::usage();
    println!("1. Deep recursion");
    println!("   A new thread has {} bytes of stack.", start.held);
    println!(
        "   {calls} calls down, it has {} KiB in {} segments.",
        bottom.held >> 10,
        bottom.segments
    );
    println!(
        "   Back at the top it has {} KiB, spares included.",
        back.held >> 10
    );
}

fn many_threads(count: usize) {
    /// How many threads wait, and whether they may go.
    static GATE: Mutex<(usize, bool)> = Mutex::new((0, false));
    static OPENED: Condvar = Condvar::new();

    let mut threads = Vec::with_capacity(count);
    let (heap_before, segments_before) = (heap::used(), stack::statistics().segments_live);
    threads.extend((0..count).map(|_| {
        thread::spawn(|| {
            let mut gate = GATE.lock().unwrap();
            gate.0 += 1;
            drop(OPENED.wait_while(gate, |gate| !gate.1));
        })
    }));
    while GATE.lock().unwrap().0 < count {
        thread::yield_now();
    }
    let each = (heap::used() - heap_before) / count;
    let segments = stack::statistics()
        .segments_live
        .saturating_sub(segments_before);
    println!("2. Many threads");
    println!("   {count} parked threads take {each} bytes each, TCB and stack included.");
    println!("   Beyond their first segments, they hold {segments} between them.");

    GATE.lock().unwrap().1 = true;
    OPENED.notify_all();
    for thread in threads {
        thread.join().unwrap();
    }
}

fn alloca_fallback() {
    println!("3. Alloca");
    for bytes in [64, 1 << 20] {
        let before = stack::statistics().alloca_heap_blocks;
        let (left, blocks) = stack::ensure(1024, || {
            let left = stack::remaining();
            stack::with_buffer(bytes, 0u8, |buffer| black_box(buffer).len());
            (left, stack::statistics().alloca_heap_blocks - before)
        });
        let place = if blocks == 0 {
            "stays on the stack"
        } else {
            "goes to the heap"
        };
        println!("   With {left} bytes left in the segment, a buffer of {bytes} {place}.");
    }
    println!(
        "   Heap blocks still held: {}.",
        stack::statistics().alloca_blocks_live
    );
}

fn overflow() {
    let mut settings = stack::defaults();
    settings.budget = 1 << 20;
    stack::set_overflow_handler(Some(|_, _| {}));
    let runaway = thread::Builder::new()
        .stack(settings)
        .spawn(|| descend(usize::MAX));
    let error = runaway.unwrap().join().unwrap_err();
    println!("4. Overflow");
    println!(
        "   Endless recursion with a budget of {} KiB ends only its own thread:",
        settings.budget >> 10
    );
    println!("   {error}.");
}
