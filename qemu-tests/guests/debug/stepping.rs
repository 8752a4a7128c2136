//! Preempts a thread at every instruction in turn, and walks it each time. Needs `--icount`.
//!
//! Each walk must be complete, and adds one to the values that `hold` keeps in callee-saved
//! registers. If a walk ever took a wrong place for one of them, the sum would be off.

use alloc::collections::BTreeSet;
use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use core::time::Duration;

use stacklet_kernel::debug::stackmap::{Location, Patch};
use stacklet_kernel::debug::{self, End};
use stacklet_kernel::interrupt::{self, Tick};
use stacklet_kernel::sync::Mutex;
use stacklet_kernel::{println, process, stack, thread};

use crate::patching::{WORDS, halve};
use crate::*;

static WALKS: AtomicU64 = AtomicU64::new(0);
static SEEN: Mutex<BTreeSet<usize>> = Mutex::new(BTreeSet::new());

static STEP: AtomicUsize = AtomicUsize::new(0);

const BUDGET: usize = 64 << 20;
const LONG: Duration = Duration::from_secs(4);

/// The shortest period in which a thread gets anywhere. It gets through one instruction.
fn one_instruction() -> Duration {
    static TICKS: AtomicUsize = AtomicUsize::new(0);
    static PCS: [AtomicUsize; 3] = [const { AtomicUsize::new(0) }; 3];
    interrupt::set_handler(Some(|tick| {
        let ticks = TICKS.fetch_add(1, Relaxed);
        PCS[ticks].store(tick.pc, Relaxed);
        if ticks + 1 == PCS.len() {
            interrupt::set_period(LONG);
        }
    }));
    let makes_progress = |period: &Duration| {
        TICKS.store(0, Relaxed);
        interrupt::set_period(*period);
        while TICKS.load(Relaxed) < PCS.len() {}
        PCS[1].load(Relaxed) != PCS[2].load(Relaxed)
    };
    (1..)
        .map(Duration::from_nanos)
        .find(makes_progress)
        .unwrap()
}

fn on_tick(tick: &Tick) {
    SEEN.lock().unwrap().insert(tick.pc);
    let walks = WALKS.fetch_add(1, Relaxed);
    debug::stop_world(|world| {
        let thread = world.threads().last().unwrap();
        let (mut walk, mut changed, mut segments) = (world.walk(&thread).unwrap(), 0, 1);
        for frame in &mut walk {
            segments += usize::from(frame.is_after_boundary());
            let Some(values) = frame.values().find(|it| it.record().id() == HOLD) else {
                continue;
            };
            for (index, location) in values.record().locations().enumerate() {
                if matches!(location, Location::Register { .. })
                    && values.read(index) == Ok(index as u64 + 1 + walks)
                {
                    // SAFETY: the function only adds its values up.
                    unsafe { values.write(index, index as u64 + 2 + walks) }.unwrap();
                    changed += 1;
                }
            }
        }
        let measured = world.usage(&thread).unwrap().segments;
        if (changed, walk.end(), segments) != (5, Some(End::Complete), measured) {
            println!(
                "walk {walks} from {:#x} found {changed} values on {segments} segments",
                tick.pc
            );
            debug::print_walk(world.walk(&thread).unwrap());
            process::exit(1);
        }
    });
}

#[inline(never)]
extern "C" fn large<const BYTES: usize>() {
    black_box(&mut core::mem::MaybeUninit::<[u8; BYTES]>::uninit());
}

#[repr(C)]
struct OnStack([u64; 4]);

#[inline(never)]
extern "C" fn large_with_arguments(by_value: OnStack) {
    black_box((
        &mut core::mem::MaybeUninit::<[u8; 60_000]>::uninit(),
        by_value,
    ));
}

/// Unchecked and with no bound, so calls to it go through thunks and get the large stack.
#[unsafe(naked)]
extern "C" fn unbounded(bytes: usize) {
    core::arch::naked_asm!(
        ".cfi_startproc",
        "push rbp",
        ".cfi_def_cfa_offset 16",
        ".cfi_offset rbp, -16",
        "mov rbp, rsp",
        ".cfi_def_cfa_register rbp",
        "sub rsp, rdi",
        "push rax",
        // As if it had an argument on the stack, which must then be copied.
        "mov rax, [rbp + 16]",
        "leave",
        ".cfi_def_cfa rsp, 8",
        "ret",
        ".cfi_endproc",
    )
}

fn call_unbounded() {
    unbounded(black_box(16));
    black_box(unbounded as extern "C" fn(usize))(16);
}

extern "C" fn nothing() {}

#[inline(never)]
fn with_little_room(f: fn()) {
    let nothing = core::mem::MaybeUninit::<u8>::uninit();
    // Filling the buffer one instruction at a time would take minutes.
    interrupt::set_period(LONG);
    stack::with_buffer(stack::remaining() - 700, nothing, |_| {
        interrupt::set_period(Duration::from_nanos(STEP.load(Relaxed) as u64));
        let walks = WALKS.load(Relaxed);
        while WALKS.load(Relaxed) < walks + 20 {}
        black_box(f)();
    });
}

#[inline(never)]
fn wish() {
    for _ in 0..black_box(2) {
        black_box(nothing as extern "C" fn())();
    }
}

fn wish_twice() {
    wish();
    wish();
}

extern "C" fn second(_: u64, b: u64) -> u64 {
    b
}

/// Takes each path of the runtime: the first call finds no spare, and the second does.
extern "C" fn work() {
    let period = one_instruction();
    STEP.store(period.as_nanos() as usize, Relaxed);
    interrupt::set_handler(Some(on_tick));
    interrupt::set_period(period);
    for _ in 0..black_box(2) {
        large::<20_000>();
    }
    for _ in 0..black_box(2) {
        black_box(large_with_arguments as extern "C" fn(_))(OnStack([1; 4]));
    }
    // Returning from so many segments frees some.
    fn nest(depth: usize) {
        if depth > 0 {
            stack::ensure(stack::remaining() + 4096, || nest(depth - 1));
        }
    }
    nest(5);
    call_unbounded();
    // On the guarded spare that this has left: with room for the large stack, and without.
    stack::ensure(stack::remaining() + 64, || {
        call_unbounded();
        with_little_room(call_unbounded);
    });
    // Wishes that are granted, and deeper ones that would take too much of the budget.
    for bytes in [4096, BUDGET / 8] {
        stack::ensure(bytes, || with_little_room(wish_twice));
    }
    under(2, &thread::yield_now);
    assert_eq!(dynamic(nothing, 1 << 20, 5), 5);
    // With little room left, so that the stub splits.
    stack::ensure(4096, || {
        with_little_room(|| assert_eq!(any_register(&WORDS, 0.0), 68))
    });
    assert_eq!(identity(5.0), 2.5);
    interrupt::set_period(LONG);
    interrupt::set_handler(None);
}

pub fn every_instruction() {
    // SAFETY: both have the signatures of their points.
    unsafe {
        debug::patch(point(ANY_REGISTER), Patch::Call(second as *const ())).unwrap();
        debug::patch(point(IDENTITY), Patch::Invalidate(halve)).unwrap();
    }
    let mut settings = stack::defaults();
    settings.budget = BUDGET;
    let thread = thread::Builder::new()
        .stack(settings)
        .spawn(|| hold_during(work));
    let sum = thread.unwrap().join().unwrap();
    assert_eq!(sum, HELD + 5 * WALKS.load(Relaxed));
    for pc in SEEN.lock().unwrap().iter() {
        println!("{pc:x}");
    }
}
