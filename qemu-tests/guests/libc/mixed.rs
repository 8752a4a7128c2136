//! A Rust `main` whose C file uses the C library, on a thread that Rust started.

#![no_std]
#![no_main]

use stacklet_kernel::{println, thread};

stacklet_kernel::main!(main);

unsafe extern "C" {
    safe fn greet(number: i32) -> i32;
}

fn main() {
    println!("{}", thread::spawn(|| greet(7)).join().unwrap());
}
