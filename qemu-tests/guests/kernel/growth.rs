//! How one thread's stack grows and shrinks.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::vec::Vec;
use core::hint::black_box;

use stacklet_kernel::stack::{self, Cause, Settings, SettingsError};
use stacklet_kernel::thread::{self, Builder, JoinError, SpawnError};
use stacklet_kernel::{env, heap};

use crate::support::{descend, recurse_for_ever, run_with, with_frame};

crate::cases!(
    recursion,
    library_code_is_checked,
    stack_arguments,
    loop_at_boundaries,
    buffers,
    buffers_do_not_pile_up,
    ensure,
    stress_splits_every_call,
    stress_finds_an_overrun,
    segment_settings,
    check_only,
    invalid_settings,
);

fn recursion() {
    const CALLS: usize = 100_000;
    let fresh = thread::spawn(stack::usage).join().unwrap();
    assert!(env::is_stressed() || fresh.held < 1024, "{fresh:?}");

    let bottom = descend(CALLS, &mut stack::usage);
    assert!(bottom.segments > 10 && bottom.splits >= bottom.segments as u64 - 1);
    assert!(
        bottom.depth > CALLS * 40 && bottom.held > bottom.depth,
        "{bottom:?}"
    );

    let back = stack::usage();
    assert!(back.peak > bottom.depth && back.depth < 1024);
    assert!(
        back.held < 32 << 10,
        "memory comes back without blocking: {back:?}"
    );
}

/// Formatting and dropping a nested value recurse through `core` and `alloc`.
fn library_code_is_checked() {
    #[derive(Debug, Default)]
    struct Nest(BTreeMap<u8, Nest>);

    let nest = (0..5000).fold(Nest::default(), |nest, _| Nest([(0, nest)].into()));
    let text = format!("{nest:?}");
    assert_eq!(text.matches("Nest").count(), 5001);
    assert_eq!(nest.0.len(), 1);
    drop(nest);
    assert!(stack::usage().peak > 500_000);
}

#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(C, align(64))]
struct Aligned([u64; 24]);

#[inline(never)]
extern "C" fn weigh(
    a: u64,
    b: u64,
    c: u64,
    d: u64,
    e: u64,
    f: u64,
    g: u64,
    big: Aligned,
    x: f64,
    h: u64,
) -> f64 {
    assert_eq!(black_box(&big) as *const Aligned as usize % 64, 0);
    // Large enough that many first segments hold its caller's frame and not this one.
    black_box(&core::mem::MaybeUninit::<[u8; 300]>::uninit());
    let words = [a, b, c, d, e, f, g, h].into_iter().chain(big.0);
    words.fold(0, |sum, word| sum * 3 + word) as f64 + x
}

fn stack_arguments() {
    let call = || {
        type Weigh = extern "C" fn(u64, u64, u64, u64, u64, u64, u64, Aligned, f64, u64) -> f64;
        let weigh = black_box::<Weigh>(weigh);
        weigh(
            1,
            2,
            3,
            4,
            5,
            6,
            7,
            Aligned(core::array::from_fn(|i| i as u64 + 9)),
            0.5,
            8,
        )
    };
    let expected = (1..=32).fold(0u64, |sum, word| sum * 3 + word) as f64 + 0.5;
    let call_twice = move || {
        let before = stack::usage().splits;
        // The first call may allocate, and the second then finds a spare.
        assert_eq!((call(), call()), (expected, expected));
        stack::usage().splits - before
    };
    // The extra reserve takes up what the size class adds, so the room goes up in even steps.
    let splits = (0..1024).step_by(16).map(|room| {
        let sized = |it: &mut Settings| (it.first_segment, it.extra_reserve) = (room, 8192);
        run_with(sized, call_twice).unwrap()
    });
    assert!(splits.filter(|&splits| splits >= 2).count() >= 4);
}

fn loop_at_boundaries() {
    // With segments this small, each of these frames needs one of its own.
    let chains: [fn(); 3] = [
        || with_frame::<4096, _>(|| ()),
        || with_frame::<4096, _>(|| with_frame::<4096, _>(|| ())),
        || with_frame::<4096, _>(|| with_frame::<4096, _>(|| with_frame::<4096, _>(|| ()))),
    ];
    for (boundaries, chain) in (1..).zip(chains) {
        for calls in 0..40 {
            let mut turn_100_times = move || {
                stack::ensure(512, || {
                    chain();
                    let (allocations, splits) = (heap::allocations(), stack::usage().splits);
                    (0..100).for_each(|_| black_box(chain)());
                    (
                        heap::allocations() - allocations,
                        stack::usage().splits - splits,
                    )
                })
            };
            let small = |settings: &mut Settings| settings.max_segment = settings.min_segment;
            let cost = run_with(small, move || descend(calls, &mut turn_100_times));
            assert_eq!(cost, Ok((0, 100 * boundaries)));
        }
    }
}

fn heap_blocks_of(f: impl FnOnce()) -> usize {
    let before = stack::statistics().alloca_heap_blocks;
    f();
    stack::statistics().alloca_heap_blocks - before
}

fn buffers() {
    let fill = |len| {
        stack::with_buffer(len, Aligned([7; 24]), |outer| {
            assert_eq!((outer.len(), outer.as_ptr() as usize % 64), (len, 0));
            descend(50, &mut || {
                black_box(&mut *outer)
                    .iter_mut()
                    .for_each(|it| it.0[23] += 1)
            });
            assert!(outer.iter().all(|it| it.0[0] == 7 && it.0[23] == 8));
        });
    };
    assert_eq!(stack::ensure(8192, || heap_blocks_of(|| fill(10))), 0);
    assert_eq!(stack::ensure(8192, || heap_blocks_of(|| fill(1000))), 1);
    let on_heap =
        heap_blocks_of(|| (0..300).for_each(|calls| descend(calls, &mut || fill(calls % 9))));
    assert!(on_heap > 0);
    assert_eq!(stack::statistics().alloca_blocks_live, 0);

    stack::set_overflow_handler(Some(|_, _| {}));
    for len in [1 << 40, usize::MAX / 8, usize::MAX / 8 + 2, usize::MAX] {
        let absurd = thread::spawn(move || stack::with_buffer(len, 0u64, |it| it.len())).join();
        assert!(matches!(
            absurd,
            Err(JoinError::Overflow {
                cause: Cause::Budget,
                ..
            })
        ));
    }
}

fn buffers_do_not_pile_up() {
    let blocks = heap_blocks_of(|| {
        for _ in 0..2000 {
            let uninitialised = core::mem::MaybeUninit::<u8>::uninit();
            stack::with_buffer(100_000, uninitialised, |buffer| black_box(buffer).len());
        }
    });
    assert_eq!(blocks, 2000);
    assert!(stack::usage().peak < 130_000);
    // The loop has wished for room, so buffers that are small take no block at all.
    let small = |len| {
        black_box(stack::with_buffer(len, 0u8, |buffer| {
            black_box(buffer).len()
        }))
    };
    let in_a_loop =
        move || heap_blocks_of(|| (0..black_box(200)).for_each(|turn| _ = small(50 * turn)));
    let blocks = if env::is_stressed() { 200 } else { 0 };
    assert_eq!(run_with(|_| {}, in_a_loop), Ok(blocks));
}

fn ensure() {
    for bytes in [1024, 5000, 3 << 20] {
        let (remaining, splits) = stack::ensure(bytes, || {
            let (remaining, before) = (stack::remaining(), stack::usage().splits);
            descend(bytes / 256, &mut || ());
            (remaining, stack::usage().splits - before)
        });
        assert!(remaining > bytes - 256, "{remaining} of {bytes}");
        assert_eq!(splits, 0);
    }
}

fn stress_splits_every_call() {
    let before = stack::usage();
    let (bottom, under_limit) = descend(1000, &mut || {
        let sp: *const u8;
        // SAFETY: it reads rsp, and then a byte of the reserve that nothing has used.
        let byte = unsafe {
            core::arch::asm!("mov {}, rsp", out(reg) sp);
            sp.sub(128).read_volatile()
        };
        (stack::usage(), byte)
    });
    assert!(bottom.segments - before.segments > 1000);
    assert_eq!(under_limit, 0xa5, "poison");
}

fn stress_finds_an_overrun() {
    #[inline(never)]
    fn write_under_reserve(offset: usize) {
        let mut frame = [0u8; 16];
        black_box(&mut frame);
        let limit: usize;
        // SAFETY: it is not, which is the point. The byte is this segment's tripwire.
        unsafe {
            core::arch::asm!("mov {}, fs:[0x70]", out(reg) limit);
            ((limit - stack::reserve() - offset) as *mut u8).write_volatile(0);
        }
    }
    write_under_reserve(black_box(0));
    stacklet_kernel::println!("the last byte of the reserve is free to use");
    write_under_reserve(black_box(1));
}

/// The sizes of the segments that a descent allocates.
fn segment_sizes() -> Vec<usize> {
    let mut sizes = Vec::with_capacity(4096);
    fn record(sizes: &mut Vec<usize>, held: usize, calls: usize) {
        let now = stack::usage().held;
        if now != held {
            sizes.push(now - held);
        }
        if calls > 0 {
            record(sizes, now, calls - 1);
            black_box(());
        }
    }
    record(&mut sizes, stack::usage().held, 2000);
    sizes
}

fn segment_settings() {
    let bounded = |settings: &mut Settings| {
        (
            settings.first_segment,
            settings.min_segment,
            settings.max_segment,
        ) = (600, 4096, 16384);
    };
    let sizes = run_with(bounded, segment_sizes).unwrap();
    assert_eq!(sizes[..5], [4096, 8192, 16384, 16384, 16384]);

    let roomy = run_with(|settings| settings.first_segment = 50_000, stack::remaining).unwrap();
    assert!((49_800..50_100).contains(&roomy), "{roomy}");

    let overhead = |extra| {
        let measure = || {
            let (usage, remaining) = (stack::usage(), stack::remaining());
            usage.held - usage.depth - remaining
        };
        run_with(
            |it| (it.first_segment, it.extra_reserve) = (20_000, extra),
            measure,
        )
        .unwrap()
    };
    assert_eq!(overhead(1600) - overhead(0), 1600);

    let mut defaults = stack::defaults();
    defaults.first_segment = 9000;
    stack::set_defaults(defaults).unwrap();
    assert!(thread::spawn(stack::remaining).join().unwrap() > 8800);
}

fn check_only() {
    let fixed =
        |settings: &mut Settings| (settings.first_segment, settings.check_only) = (32 << 10, true);
    let fits = run_with(fixed, || descend(100, &mut stack::usage)).unwrap();
    assert_eq!((fits.splits, fits.segments), (0, 1));

    stack::set_overflow_handler(Some(|_, _| {}));
    let Err(JoinError::Overflow { cause, depth, .. }) = run_with(fixed, recurse_for_ever) else {
        panic!("no overflow");
    };
    assert_eq!((cause, depth >> 10), (Cause::Fixed, 32));
    let buffer = run_with(fixed, || stack::with_buffer(40_000, 0u8, |it| it.len()));
    assert!(matches!(
        buffer,
        Err(JoinError::Overflow {
            cause: Cause::Fixed,
            ..
        })
    ));
}

fn invalid_settings() {
    type Spoil = fn(&mut Settings);
    let table: [(Spoil, SettingsError); 6] = [
        (|it| it.first_segment = usize::MAX, SettingsError::TooLarge),
        (|it| it.extra_reserve = usize::MAX, SettingsError::TooLarge),
        (|it| it.max_segment = 1 << 32, SettingsError::TooLarge),
        (|it| it.min_segment = 0, SettingsError::MinimumTooSmall),
        (
            |it| it.max_segment = 1023,
            SettingsError::MinimumOverMaximum,
        ),
        (|it| it.budget = 100, SettingsError::BudgetUnderFirstSegment),
    ];
    for (spoil, error) in table {
        let mut settings = Settings::DEFAULT;
        spoil(&mut settings);
        let spawned = Builder::new().name("never").stack(settings).spawn(|| ());
        assert_eq!(spawned.unwrap_err(), SpawnError::Settings(error));
        assert_eq!(stack::set_defaults(settings), Err(error));
    }
    assert_eq!(stack::defaults(), Settings::DEFAULT);
}
