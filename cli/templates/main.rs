//! Run this with `stacklet run .`, and check it with `cargo clippy`.
#![no_std]
#![no_main]

use core::hint::black_box;

use stacklet_kernel::{println, stack, thread};

stacklet_kernel::main!(main);

fn main() {
    let worker = thread::spawn(|| descend(100_000));
    let usage = worker.join().expect("the stack can grow");
    println!(
        "100000 calls deep, the stack held {} bytes in {} segments",
        usage.depth, usage.segments
    );
}

/// Recurses, and measures the stack at the bottom.
fn descend(levels: u32) -> stack::Usage {
    match levels {
        0 => stack::usage(),
        // Without `black_box` the compiler would turn the recursion into a loop.
        _ => black_box(descend(levels - 1)),
    }
}
