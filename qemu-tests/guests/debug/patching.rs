//! Patches points, alone and while other threads run them.

use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use core::time::Duration;

use stacklet_kernel::debug::stackmap::{Location, Patch, PatchError, Point, Values};
use stacklet_kernel::debug::{self, End, patchpoint};
use stacklet_kernel::{interrupt, println, stack, thread};

use crate::*;

const CACHE: u64 = 30;

fn patch(point: Point, patch: Patch<'_>) -> Result<(), PatchError> {
    // SAFETY: each case below gives its point what suits it.
    unsafe { debug::patch(point, patch) }
}

fn call(target: extern "C" fn(u64) -> u64) -> Patch<'static> {
    Patch::Call(target as *const ())
}

#[inline(never)]
fn cached(argument: u64) -> u64 {
    // SAFETY: the target has this signature.
    unsafe { patchpoint!(id: CACHE, bytes: 24, call: plus_one(argument)) }
}

extern "C" fn plus_one(argument: u64) -> u64 {
    argument + 1
}

extern "C" fn plus_two(argument: u64) -> u64 {
    under(3, &thread::yield_now);
    argument + 2
}

/// `mov rax, rdi`, then `inc rax` three times.
const PLUS_THREE: &[u8] = b"\x48\x89\xf8\x48\xff\xc0\x48\xff\xc0\x48\xff\xc0";

fn calls_and_code() {
    let cache = point(CACHE);
    assert_eq!(cached(black_box(10)), 11);
    patch(cache, call(plus_two)).unwrap();
    assert_eq!(cached(black_box(10)), 12);
    for padding in 0..=12 {
        let code = [&[0x90; 12][padding..], PLUS_THREE].concat();
        patch(cache, Patch::Code(&code)).unwrap();
        assert_eq!(cached(black_box(10)), 13);
    }

    let (needed, reserved) = (25, 24);
    assert_eq!(
        patch(cache, Patch::Code(&[0xcc; 25])),
        Err(PatchError::TooLong { needed, reserved })
    );
    assert_eq!(
        patch(cache, Patch::Call(0x1000_0000_0000_usize as _)),
        Err(PatchError::OutOfReach)
    );
    assert_eq!(
        patch(cache, Patch::Invalidate(halve)),
        Err(PatchError::WrongKind)
    );
    assert_eq!(cached(black_box(10)), 13, "a refused patch changes nothing");

    let odd = debug::points().filter(|point| point.id() == ODDITIES);
    let refusals: Vec<_> = odd
        .map(|point| patch(point, call(plus_one)).unwrap_err())
        .collect();
    let (needed, reserved) = (5, 4);
    assert_eq!(
        refusals,
        [
            PatchError::Convention,
            PatchError::TooLong { needed, reserved },
            PatchError::WrongKind
        ]
    );
    oddities();
}

/// The activation is suspended in LLVM's own call, and comes back to other bytes.
fn patched_under_a_call() {
    extern "C" fn fill_with_traps() {
        patch(point(HOLD), Patch::Code(&[0xcc; 24])).unwrap();
    }
    assert_eq!(hold_during(fill_with_traps), HELD);
}

pub const WORDS: [u64; 11] = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11];

/// Overwrites every register that C lets it, and doubles its caller's double.
extern "C" fn multiply(a: u64, b: u64) -> u64 {
    // SAFETY: the registers are declared.
    unsafe {
        core::arch::asm!(
            ".irp register, rax, rcx, rdx, rsi, rdi, r8, r9, r10, r11",
            "mov \\register, -1",
            ".endr",
            "vzeroall",
            clobber_abi("C"),
        );
    }
    debug::walk(|walk| {
        for frame in walk {
            for values in frame.values() {
                let doubled = 2.0 * f64::from_bits(values.read(3).unwrap());
                // SAFETY: the function only adds it to the rest.
                unsafe { values.write(3, doubled.to_bits()) }.unwrap();
            }
        }
    });
    1000 * a * b
}

fn any_registers() {
    let point = point(ANY_REGISTER);
    let live_outs: Vec<_> = point.record().live_outs().map(|it| it.register).collect();
    assert!(
        live_outs.len() >= 13 && live_outs.contains(&10) && live_outs.contains(&17),
        "{live_outs:?}"
    );

    patch(point, Patch::Call(multiply as *const ())).unwrap();
    // At each depth the stub finds another amount of room.
    for depth in 0..40 {
        under(depth, &|| {
            assert_eq!(any_register(&WORDS, 100.0), 22_000 + 66 + 200)
        });
    }

    // Code of our own, for the registers that LLVM chose: mov result, argument.
    let [result, argument] = [0, 1].map(|index| match point.record().location(index) {
        Some(Location::Register { register, .. }) => [0, 2, 1, 3, 6, 7, 5, 4]
            .get(usize::from(register))
            .map_or(register as u8, |&low| low),
        other => panic!("{other:?}"),
    });
    let prefix = 0x48 | (argument >> 3) << 2 | result >> 3;
    patch(
        point,
        Patch::Code(&[prefix, 0x89, 0xc0 | (argument & 7) << 3 | result & 7]),
    )
    .unwrap();
    assert_eq!(any_register(&WORDS, 100.0), 11 + 66 + 100);
}

pub extern "C" fn halve(values: &Values<'_>) -> u64 {
    (f64::from_bits(values.read(0).unwrap()) / 2.0).to_bits()
}

fn invalidation() {
    assert_eq!(identity(5.0), 5.0);
    patch(point(IDENTITY), Patch::Invalidate(halve)).unwrap();
    assert_eq!(identity(5.0), 2.5);

    extern "C" fn fallback(values: &Values<'_>) -> u64 {
        debug::walk(|mut walk| {
            let ids = walk
                .by_ref()
                .filter_map(|frame| Some(frame.values().next()?.record().id()));
            assert!(ids.eq([DYNAMIC, HOLD]) && walk.end() == Some(End::Complete));
        });
        values.read(0).unwrap() + 1000
    }
    extern "C" fn invalidate_caller() {
        patch(point(DYNAMIC), Patch::Invalidate(fallback)).unwrap();
    }
    // The function must give back its alloca block, and its callers' registers.
    extern "C" fn call_dynamic() {
        assert_eq!(dynamic(invalidate_caller, 1 << 20, 7), 1007);
        assert_eq!(stack::statistics().alloca_blocks_live, 0);
    }
    assert_eq!(hold_during(call_dynamic), HELD);
}

/// A thread spins within the point's bytes, so the patch must wait until it has left.
fn waits_for_a_thread_within() {
    static MAY_LEAVE: AtomicBool = AtomicBool::new(false);
    static HAS_ENTERED: AtomicBool = AtomicBool::new(false);
    // mov rax, [rdi]; mov byte ptr [rax], 1; mov rax, [rdi + 8]; 1: cmp byte ptr [rax], 0; je 1b
    const SPIN: &[u8] = b"\x48\x8b\x07\xc6\x00\x01\x48\x8b\x47\x08\x80\x38\x00\x74\xfb";
    static FLAGS: [&AtomicBool; 2] = [&HAS_ENTERED, &MAY_LEAVE];

    patch(point(CACHE), Patch::Code(SPIN)).unwrap();
    let spinner = thread::spawn(|| cached(FLAGS.as_ptr() as u64));
    while !HAS_ENTERED.load(SeqCst) {
        thread::yield_now();
    }
    let refused = debug::stop_world(|_| patch(point(CACHE), call(plus_one)));
    assert_eq!(refused, Err(PatchError::Busy));
    let releaser = thread::spawn(|| {
        let start = point(CACHE).code().start as *const [u8; 2];
        // SAFETY: text can be read.
        while unsafe { start.read_volatile() } != [0xeb, 0xfe] {
            thread::yield_now();
        }
        // The old code would fault on this argument, so the newcomer must be held.
        let newcomer = thread::spawn(|| cached(black_box(1)));
        thread::sleep(Duration::from_millis(20));
        MAY_LEAVE.store(true, SeqCst);
        newcomer.join().unwrap()
    });
    patch(point(CACHE), call(plus_one)).unwrap();
    assert!(MAY_LEAVE.load(SeqCst));
    assert_eq!(spinner.join(), Ok(MAY_LEAVE.as_ptr() as u64));
    assert_eq!(releaser.join(), Ok(2));
}

pub fn all() {
    calls_and_code();
    any_registers();
    invalidation();
    waits_for_a_thread_within();
    patched_under_a_call();
}

/// Threads run a point and patch it, while a fast timer preempts them.
pub fn race() {
    static IS_OVER: AtomicBool = AtomicBool::new(false);
    static LATEST: AtomicU64 = AtomicU64::new(0);
    interrupt::set_period(Duration::from_micros(200));
    let run = |_| {
        thread::spawn(|| {
            while !IS_OVER.load(SeqCst) {
                let result = cached(black_box(1000));
                assert!((1001..=1003).contains(&result), "{result}");
                LATEST.store(result, SeqCst);
            }
        })
    };
    let runners: Vec<_> = (0..6).map(run).collect();
    let patches = || [call(plus_one), call(plus_two), Patch::Code(PLUS_THREE)];
    for _ in 0..10 {
        for (result, next) in (1001..).zip(patches()) {
            patch(point(CACHE), next).unwrap();
            while LATEST.load(SeqCst) != result {
                thread::yield_now();
            }
        }
    }
    let repatch = move || patches().map(|next| patch(point(CACHE), next));
    for patcher in [(); 3].map(|()| thread::spawn(repatch)) {
        assert_eq!(patcher.join(), Ok([Ok(()); 3]));
    }
    IS_OVER.store(true, SeqCst);
    runners
        .into_iter()
        .for_each(|runner| runner.join().unwrap());
}

pub fn write_to_text() {
    patch(point(CACHE), call(plus_two)).unwrap();
    let address = point(CACHE).code().start;
    println!("{address:#x}");
    // SAFETY: none. This is meant to fault.
    unsafe { (address as *mut u8).write_volatile(0x90) };
}
