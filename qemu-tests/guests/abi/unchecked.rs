//! Calls `unchecked!` functions at every distance from a boundary, and recurses in one to the depth
//! that the argument gives.
#![no_std]
#![no_main]

use core::hint::black_box;

use stacklet_kernel::stack::{self, Settings};
use stacklet_kernel::thread::Builder;
use stacklet_kernel::{env, println, unchecked};

stacklet_kernel::main!(main);

const LARGE_STACK: usize = 64 << 10;

unchecked! {
    #[expect(clippy::too_many_arguments)]
    fn bounded(a: u64, b: u64, c: u64, d: u64, e: u64, f: u64, g: u64, h: u64) -> u64 {
        let frame = black_box([g; 200]);
        black_box(checked as fn(u64) -> u64)(3) + a + b + c + d + e + f + frame[0] + h
    }

    fn recursive(depth: u64) -> u64 {
        match depth {
            0 => 0,
            _ => inlined(depth) + 1,
        }
    }
}

/// Its check is lost in `recursive`.
#[inline(always)]
fn inlined(depth: u64) -> u64 {
    black_box(recursive(depth - 1))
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

fn call_recursive() {
    assert_eq!(recursive(black_box(6)), 6);
    assert_eq!(black_box(recursive as fn(u64) -> u64)(6), 6);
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
    assert!(sweep(call_recursive, 0..1024) > 10);

    let depth = env::args().last().unwrap().parse().unwrap();
    assert_eq!(recursive(depth), depth);
    assert!(stack::usage().peak > 10 * LARGE_STACK);
    println!("swept");
}
