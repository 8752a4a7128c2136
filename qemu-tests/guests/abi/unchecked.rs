//! Calls `unchecked!` functions at every distance from a boundary.
#![no_std]
#![no_main]

use core::hint::black_box;

use stacklet_kernel::stack::{self, Settings};
use stacklet_kernel::thread::Builder;
use stacklet_kernel::{println, unchecked};

stacklet_kernel::main!(main);

const LARGE_STACK: usize = 64 << 10;

unchecked! {
    fn bounded(a: u64, b: u64, c: u64, d: u64, e: u64, f: u64, g: u64, h: u64) -> u64 {
        let frame = black_box([g; 200]);
        black_box(checked as fn(u64) -> u64)(3) + a + b + c + d + e + f + frame[0] + h
    }

    fn unbounded(depth: u64) -> u64 {
        let mut frame = [1_u8; 1000];
        black_box(&mut frame);
        match depth {
            0 => 0,
            _ => black_box(unbounded(depth - 1)) + u64::from(frame[0]),
        }
    }
}

fn checked(depth: u64) -> u64 {
    let frame = black_box([1; 40]);
    match depth {
        0 => 0,
        _ => black_box(checked(depth - 1)) + frame[0],
    }
}

fn call_bounded() {
    let one = || black_box(1);
    assert_eq!(
        bounded(
            one(),
            one(),
            one(),
            one(),
            one(),
            one(),
            one() * 70,
            one() * 800
        ),
        879
    );
    let pointer = black_box(bounded as fn(u64, u64, u64, u64, u64, u64, u64, u64) -> u64);
    assert_eq!(pointer(1, 2, 3, 4, 5, 6, 70, 800), 894);
    assert!(stack::usage().peak < LARGE_STACK);
}

fn call_unbounded() {
    assert_eq!(unbounded(black_box(60)), 60);
    assert_eq!(black_box(unbounded as fn(u64) -> u64)(60), 60);
}

/// Returns at how many of the distances `case` split.
fn sweep(case: fn(), rooms: core::ops::Range<usize>) -> usize {
    let splits_with = |room: &usize| {
        let mut settings = Settings::DEFAULT;
        settings.first_segment = *room;
        let thread = Builder::new().stack(settings).spawn(move || {
            case();
            stack::usage().splits > 0
        });
        thread.unwrap().join().unwrap()
    };
    rooms.step_by(16).filter(splits_with).count()
}

fn main() {
    assert!(sweep(call_bounded, 0..4096) > 100);
    assert!(sweep(call_unbounded, LARGE_STACK - 512..LARGE_STACK + 2048) > 30);
    println!("swept");
}
