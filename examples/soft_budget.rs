//! A parser that refuses input which would take more than 1 MiB of stack.

use std::hint::black_box;

use stacklet_stack::{TooDeep, check_depth};

fn nesting(text: &[u8]) -> Result<usize, TooDeep> {
    check_depth(1 << 20)?;
    match text {
        [b'(', rest @ ..] => Ok(black_box(nesting(rest)?) + 1),
        _ => Ok(0),
    }
}

fn main() {
    for levels in [10_000, 10_000_000] {
        println!("{:?}", nesting(&vec![b'('; levels]));
    }
}
