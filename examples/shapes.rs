//! Four threads whose stacks have different shapes. See them with `--report shapes.html`.
#![no_std]
#![no_main]
#![forbid(unsafe_code)]

use core::hint::black_box;

use stacklet_kernel::stack;
use stacklet_kernel::thread::{self, Builder};

stacklet_kernel::main!(main);

fn main() {
    // Printing a backtrace would take longer than all the rest.
    stack::set_overflow_handler(Some(|_, _| {}));
    let mut settings = stack::defaults();
    (settings.max_segment, settings.budget) = (8 << 10, 1 << 20);
    let shapes: [(&str, fn()); 4] = [
        ("one deep dive", || dive(6000)),
        ("ever deeper waves", || {
            (1..=5).for_each(|wave| dive(400 * wave))
        }),
        ("large buffers", || (0..3).for_each(|_| with_buffers(5))),
        ("runaway", || dive(usize::MAX)),
    ];
    let threads =
        shapes.map(|(name, shape)| Builder::new().name(name).stack(settings).spawn(shape));
    let survivors = threads
        .into_iter()
        .flatten()
        .flat_map(|thread| thread.join());
    stacklet_kernel::println!("{} of 4 threads came back", survivors.count());
}

fn dive(calls: usize) {
    let frame = black_box([calls; 12]);
    if calls.is_multiple_of(100) {
        thread::yield_now();
    }
    if calls > 0 {
        dive(calls - 1);
    }
    if calls.is_multiple_of(100) {
        thread::yield_now();
    }
    black_box(&frame);
}

fn with_buffers(count: usize) {
    stack::with_buffer(20_000, 0u8, |buffer| {
        (0..4).for_each(|_| thread::yield_now());
        if count > 1 {
            with_buffers(count - 1);
        }
        (0..4).for_each(|_| thread::yield_now());
        black_box(buffer);
    });
}
