//! The smallest Rust program.
#![no_std]
#![no_main]

stacklet_kernel::main!(main);

fn main() {
    stacklet_kernel::println!("Hello from Rust");
}
