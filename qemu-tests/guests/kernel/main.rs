//! The kernel's guest tests. The first argument names a case.
#![no_std]
#![no_main]

extern crate alloc;

mod every_call;
mod every_instruction;
mod failure;
mod fatal;
mod growth;
mod memory;
mod owners;
mod promises;
mod runaway;
mod scheduling;
mod soak;
mod support;
mod threads;

use stacklet_kernel::{env, heap, stack, thread};

stacklet_kernel::main!(main);

type Case = (&'static str, fn());

/// Lists functions under their own names.
#[macro_export]
macro_rules! cases {
    ($($case:ident),* $(,)?) => {
        pub const CASES: &[$crate::Case] = &[$((stringify!($case), $case)),*];
    };
}

fn main() -> Result<i32, &'static str> {
    match env::args().nth(1).expect("the name of a case") {
        "return_3" => return Ok(3),
        "return_an_error" => return Err("on purpose"),
        name => run(name),
    }
    Ok(0)
}

fn run(name: &str) {
    let find = |cases: &[Case]| cases.iter().find(|case| case.0 == name).map(|case| case.1);
    if let Some(on_main_thread) = find(fatal::CASES).or(find(every_call::CASES)) {
        return on_main_thread();
    }
    let groups = [
        every_instruction::CASES,
        failure::CASES,
        growth::CASES,
        memory::CASES,
        owners::CASES,
        promises::CASES,
        runaway::CASES,
        scheduling::CASES,
        soak::CASES,
        threads::CASES,
    ];
    let case = groups
        .into_iter()
        .find_map(find)
        .expect("a case of that name");

    let before = settled();
    thread::spawn(case).join().expect("the case passes");
    thread::raw::wait_for_others();
    assert_eq!(settled(), before, "(heap bytes, segments) as they began");
}

/// What is in use, other than by this thread's stack.
fn settled() -> (usize, usize) {
    stack::ensure(8 << 10, || {
        support::reclaim();
        (heap::used(), stack::statistics().segments_live)
    })
}
