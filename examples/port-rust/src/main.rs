//! A small kernel of the usual kind: one CPU, a heap, and threads that the timer preempts.
//!
//! `split.rs` has what split stacks add to it, and `docs/porting.md` explains that.
#![no_std]
#![no_main]
#![feature(abi_x86_interrupt)]

extern crate alloc;

mod heap;
mod machine;
mod split;
mod threads;

use core::hint::black_box;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use machine::println;

core::arch::global_asm!(include_str!("loader.s"), options(att_syntax, raw));

const MIB: usize = 1 << 20;

static IS_DEEP_DONE: AtomicBool = AtomicBool::new(false);

#[unsafe(no_mangle)]
extern "C" fn kernel_main() -> ! {
    machine::start();
    heap::start();
    split::start();
    // A handler on an IST stack, which recurses too.
    x86_64::instructions::interrupts::int3();

    threads::spawn(deep, 400 * MIB);
    threads::spawn(shallow, MIB);
    threads::spawn(runaway, MIB);
    threads::run();

    let (segments, leaked) = (
        stacklet_port::statistics().segments_allocated,
        heap::bytes_in_use(),
    );
    println!("{segments} segments allocated, {leaked} bytes leaked");
    machine::power_off(leaked != 0)
}

extern "C" fn deep() {
    let depth = descend(200_000);
    println!("depth {depth}, preempted {} times", threads::preemptions());
    IS_DEEP_DONE.store(true, Relaxed);
}

extern "C" fn shallow() {
    while !IS_DEEP_DONE.load(Relaxed) {
        // The heap that it shares with its own segments.
        let expected = black_box(alloc::boxed::Box::new(300));
        assert_eq!(descend(300), *expected);
    }
}

extern "C" fn runaway() {
    descend(u64::MAX);
}

/// Returns how many frames were still intact on the way back.
fn descend(levels: u64) -> u64 {
    let mark = levels;
    black_box(&mark);
    if levels == 0 {
        return 0;
    }
    // However fast the machine is, the timer comes on the way down.
    if levels.is_multiple_of(10_000) {
        machine::wait_for_tick();
    }
    descend(levels - 1) + u64::from(*black_box(&mark) == levels)
}

#[panic_handler]
fn panic(info: &core::panic::PanicInfo<'_>) -> ! {
    println!("{info}");
    machine::power_off(true)
}
