//! Backtraces, live values and patching. The first argument names the case. Link it with points.ll.

#![no_std]
#![no_main]

extern crate alloc;

mod backtraces;
mod patching;
mod stepping;
mod values;

use core::hint::black_box;

use stacklet_kernel::debug::{self, stackmap::Point};
use stacklet_kernel::env;

stacklet_kernel::main!(main);

type Callback = extern "C" fn();

// See points.ll.
unsafe extern "C" {
    safe fn hold(
        callback: Callback,
        a: u64,
        b: u64,
        c: u64,
        d: u64,
        e: u64,
        f: u64,
        g: u64,
        h: u64,
    ) -> u64;
    safe fn dynamic(callback: Callback, bytes: usize, value: u64) -> u64;
    safe fn relocate(callback: Callback, root: usize) -> usize;
    safe fn any_register(words: &[u64; 11], real: f64) -> u64;
    safe fn identity(real: f64) -> f64;
    safe fn oddities();
}

const HOLD: u64 = 10;
const DYNAMIC: u64 = 11;
const RELOCATE: u64 = 12;
const ANY_REGISTER: u64 = 13;
const IDENTITY: u64 = 14;
const ODDITIES: u64 = 15;

/// Holds the values 1 to 8 and a local 9 during `callback`, and returns their sum.
fn hold_during(callback: Callback) -> u64 {
    hold(callback, 1, 2, 3, 4, 5, 6, 7, 8)
}

/// What [`hold_during`] returns if nothing has been changed.
const HELD: u64 = 45;

/// Calls `f` under `depth` more frames, each of which uses the callee-saved registers for itself.
#[inline(never)]
fn under(depth: usize, f: &dyn Fn()) {
    // SAFETY: the registers are declared.
    unsafe {
        core::arch::asm!("", inout("r12") 0 => _, inout("r13") 0 => _, inout("r14") 0 => _, inout("r15") 0 => _);
    }
    match depth {
        0 => f(),
        _ => under(depth - 1, f), // line: under
    }
    black_box(depth);
}

fn point(id: u64) -> Point {
    let mut points = debug::points().filter(|point| point.id() == id);
    let point = points.next().expect("there is such a point");
    assert!(points.next().is_none());
    point
}

fn main() {
    match env::args().nth(1).expect("a case") {
        "panic" => backtraces::panic_in_thread(),
        "cycle" => backtraces::cycle(),
        "irregular" => backtraces::irregular(),
        "overflow" => backtraces::overflow(),
        "handler" => backtraces::panic_in_handler(),
        "system" => backtraces::fault_on_system_stack(),
        "own" => backtraces::own_stack(),
        "stopped" => backtraces::stopped_threads(),
        "damaged" => backtraces::damaged_stack(),
        "contained" => backtraces::failure_while_stopped(),
        "values" => values::all(),
        "stepping" => stepping::every_instruction(),
        "patching" => patching::all(),
        "race" => patching::race(),
        "read-only" => patching::write_to_text(),
        other => panic!("no case {other}"),
    }
}
