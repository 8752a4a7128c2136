//! A Rust `main` whose C file uses the C library, on a thread that Rust started. Each
//! language then recurses up to a soft budget.

#![no_std]
#![no_main]

use stacklet_kernel::{println, stack, thread};

stacklet_kernel::main!(main);

unsafe extern "C" {
    safe fn greet(number: i32) -> i32;
    safe fn depth_at(soft_budget: usize) -> usize;
}

const SOFT_BUDGET: usize = 300_000;

/// The depth at which the check first fails.
fn descend() -> usize {
    match stack::check_depth(SOFT_BUDGET) {
        Ok(()) => core::hint::black_box(descend()),
        Err(_) => stack::usage().depth,
    }
}

fn main() {
    println!("{}", thread::spawn(|| greet(7)).join().unwrap());
    // The check counts the headers and reserves of segments too.
    for depth in [descend(), depth_at(SOFT_BUDGET)] {
        assert!(
            (SOFT_BUDGET * 9 / 10..=SOFT_BUDGET).contains(&depth),
            "{depth}"
        );
    }
}
