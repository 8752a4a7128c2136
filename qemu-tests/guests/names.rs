//! For each argument, starts a thread of that name that splits a thousand times at one place.
#![no_std]
#![no_main]

use core::hint::black_box;
use core::mem::MaybeUninit;

use stacklet_kernel::{env, thread};

stacklet_kernel::main!(main);

fn main() {
    for name in env::args().skip(1) {
        let thread = thread::Builder::new().name(name);
        let turns = || (0..1000).for_each(|_| large_frame());
        thread.spawn(turns).unwrap().join().unwrap();
    }
}

#[inline(never)]
fn large_frame() {
    black_box(&mut MaybeUninit::<[u8; 5000]>::uninit());
}
