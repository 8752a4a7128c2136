//! The soft budget, and the overflow that comes without it.

use std::alloc::{GlobalAlloc, Layout, System};
use std::hint::black_box;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};
use std::{io, panic, thread};

use stacklet_stack::{TooDeep, assert_depth, check_depth};

const SOFT_BUDGET: usize = 512 << 10;

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;
static LIVE: AtomicIsize = AtomicIsize::new(0);

// SAFETY: it passes each call on.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LIVE.fetch_add(1, Relaxed);
        // SAFETY: the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        LIVE.fetch_sub(1, Relaxed);
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(block, layout) }
    }
}

struct List(#[expect(dead_code, reason = "it is there to be dropped")] Vec<List>);

/// Parses `[[][[]]]`. Every frame owns memory while it recurses.
fn parse(text: &mut &[u8], check: &impl Fn() -> Result<(), TooDeep>) -> Result<List, TooDeep> {
    check()?;
    let mut items = Vec::with_capacity(1);
    while text.split_off_first() == Some(&b'[') {
        items.push(parse(text, check)?);
    }
    Ok(List(items))
}

pub fn soft_budget() {
    let nested = |depth| ["[".repeat(depth), "]".repeat(depth)].concat();
    let (shallow, deep) = (nested(200), nested(1_000_000));
    let erring = || check_depth(SOFT_BUDGET);
    let panicking = || {
        assert_depth(SOFT_BUDGET);
        Ok(())
    };
    panic::set_hook(Box::new(|_| {}));
    let (leaked, peak, accepted, payload) = crate::growing(|| {
        let before = LIVE.load(Relaxed);
        let accepted = [&shallow, &deep].map(|it| parse(&mut it.as_bytes(), &erring).is_ok());
        let peak = stacklet_stack::usage().peak;
        let payload = panic::catch_unwind(|| parse(&mut deep.as_bytes(), &panicking).is_ok());
        let payload =
            payload.map_err(|it| it.downcast::<String>().unwrap().contains("soft budget"));
        (LIVE.load(Relaxed) - before, peak, accepted, payload)
    });
    drop(panic::take_hook());
    assert_eq!((leaked, accepted, payload), (0, [true, false], Err(true)));
    assert!((SOFT_BUDGET..2 * SOFT_BUDGET).contains(&peak) || !cfg!(stacklet));
}

/// Only for the guest.
pub fn settings() {
    let usual = stacklet_stack::defaults();
    let mut settings = usual;
    settings.min_segment = 1;
    let error = stacklet_stack::set_defaults(settings).unwrap_err();
    assert_eq!(error.kind(), io::ErrorKind::InvalidInput);
    assert!(error.to_string().contains("min_segment"), "{error}");

    (settings.min_segment, settings.first_segment) = (usual.min_segment, 100_000);
    stacklet_stack::set_defaults(settings).unwrap();
    let held = thread::spawn(stacklet_stack::usage).join().unwrap().held;
    assert!((100_000..200_000).contains(&held), "{held}");
    stacklet_stack::set_defaults(usual).unwrap();
}

/// Prints the instructions of one check, with those of the loop around it.
pub fn cost() {
    const CHECKS: u32 = 100_000;
    let check = || (0..CHECKS).for_each(|_| check_depth(SOFT_BUDGET).unwrap());
    println!(
        "{}",
        stacklet_stack::ensure(4096, || crate::instructions(check)) / u128::from(CHECKS)
    );
}

/// The child borrows from a parent that overflows.
pub fn overflow() {
    #[expect(unconditional_recursion)]
    fn runaway() -> u64 {
        black_box(runaway())
    }
    let parent = thread::Builder::new().name("parent".into()).spawn(|| {
        let borrowed = 1;
        thread::scope(|scope| {
            scope.spawn(|| {
                loop {
                    thread::park();
                    black_box(&borrowed);
                }
            });
            runaway()
        })
    });
    println!("went on after {:?}", parent.unwrap().join().is_ok());
}
