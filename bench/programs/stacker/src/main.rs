//! descent.c with `stacker`, and the sizes that rustc gives it.

use std::hint::black_box;
use std::time::Instant;

const RED_ZONE: usize = 100 << 10;
const SEGMENT: usize = 1 << 20;

#[inline(never)]
fn descend(depth: u64) -> u64 {
    if depth == 0 {
        return 0;
    }
    // `maybe_grow` does just this, but inlined here it would make the frame larger.
    let below = match stacker::remaining_stack() {
        Some(bytes) if bytes >= RED_ZONE => descend(depth - 1),
        _ => grow(depth - 1),
    };
    black_box(below) + depth
}

#[cold]
#[inline(never)]
fn grow(depth: u64) -> u64 {
    stacker::grow(SEGMENT, || descend(depth))
}

fn main() {
    let frames = std::env::args().nth(1).and_then(|it| it.parse().ok());
    let start = Instant::now();
    black_box(descend(frames.expect("a number of frames")));
    println!("nanoseconds {}", start.elapsed().as_nanos());

    let status = std::fs::read_to_string("/proc/self/status").expect("Linux has it");
    let peak = status
        .split_whitespace()
        .skip_while(|&it| it != "VmHWM:")
        .nth(1);
    let kib: u64 = peak.and_then(|it| it.parse().ok()).expect("a peak in KiB");
    println!("bytes {}", kib << 10);
}
