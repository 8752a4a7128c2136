//! What threads cost, and what happens when the heap is full.

use alloc::vec::Vec;
use core::alloc::Layout;
use core::hint::{black_box, spin_loop};
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use core::time::Duration;

use stacklet_kernel::sync::mpsc;
use stacklet_kernel::thread::{self, Builder, JoinError, SpawnError};
use stacklet_kernel::{heap, println, stack};

use crate::support::{
    Gate, Random, descend, exhaust_heap, instructions, number_argument, spawn_fixed, with_frame,
};

crate::cases!(
    parked,
    parked_in_other_ways,
    shrink,
    spares_are_reclaimed,
    spawn_without_memory,
    a_habit_never_fails_a_spawn,
    shallow_stacks_grow_with_the_heap_full,
    preempt_without_memory,
    allocator,
    gaps_serve_any_size,
    pages,
    string_functions,
);

/// Parks as many threads as the argument says, wakes them, and joins them in scattered order.
fn parked() {
    static GATE: Gate = Gate::new();
    let count = number_argument(2);
    let mut threads = Vec::with_capacity(count);
    let (heap_before, start) = (heap::used(), instructions());
    for index in 0..count {
        threads.push((index, thread::spawn(move || (GATE.pass(), index).1)));
    }
    GATE.await_arrivals(count);
    let bytes_each = (heap::used() - heap_before).div_ceil(count);

    GATE.open();
    let mut random = Random(1);
    while !threads.is_empty() {
        let (index, thread) = threads.swap_remove(random.below(threads.len()));
        assert_eq!(thread.join(), Ok(index));
    }
    println!("{bytes_each} {}", instructions() - start);
}

fn parked_in_other_ways() {
    let (sender, receiver) = mpsc::channel::<u64>();
    let receiving = thread::spawn(move || receiver.recv());
    let joining = thread::spawn(move || receiving.join());
    let sleeping = thread::spawn(|| thread::sleep(Duration::from_millis(300)));
    // Blocking drops this thread's spares, and the main thread's are gone since it joined.
    thread::sleep(Duration::from_millis(100));
    let (own, all) = (
        stack::usage().segments - 1,
        stack::statistics().segments_live,
    );
    assert!(
        all <= own + 1,
        "the three hold none, but {all} are live, {own} of them ours"
    );
    sender.send(7).unwrap();
    assert_eq!((joining.join(), sleeping.join()), (Ok(Ok(Ok(7))), Ok(())));
}

/// The heap that a thread holds once it has run `work` and parked.
fn held_after(gate: &'static Gate, work: fn()) -> (usize, thread::JoinHandle<()>) {
    let before = heap::used();
    let thread = thread::spawn(move || (work(), gate.pass()).1);
    gate.await_arrivals(1);
    (heap::used() - before, thread)
}

fn shrink() {
    fn go_100_mb_deep() {
        fn deeper() {
            if stack::usage().depth < 100_000_000 {
                with_frame::<100_000, _>(deeper);
            }
        }
        deeper();
        assert!(stack::usage().peak > 100_000_000);
    }
    static GATES: [Gate; 2] = [const { Gate::new() }; 2];
    let watch = || {
        let (new, first) = held_after(&GATES[0], || ());
        let (returned, second) = held_after(&GATES[1], go_100_mb_deep);
        assert!(returned <= new + (16 << 10), "{returned} against {new}");
        let nearly_all = heap::size() - (8 << 20);
        assert!(nearly_all > 100_000_000);
        black_box(Vec::<u8>::with_capacity(nearly_all));
        GATES.iter().for_each(Gate::open);
        (first.join(), second.join())
    };
    assert_eq!(spawn_fixed(watch).join(), Ok((Ok(()), Ok(()))));
}

/// The spares of threads that never block, on this CPU or another.
fn spares_are_reclaimed() {
    const SPARE: usize = 6 << 20;
    static SPINNING: AtomicUsize = AtomicUsize::new(0);
    static DONE: AtomicBool = AtomicBool::new(false);
    let spinners = [(); 3].map(|()| {
        thread::spawn(|| {
            stack::ensure(1024, || {
                stack::ensure(SPARE, || ());
                SPINNING.fetch_add(1, SeqCst);
                while !DONE.load(SeqCst) {
                    spin_loop();
                }
                stack::usage().held
            })
        })
    });
    while SPINNING.load(SeqCst) < 3 {
        thread::yield_now();
    }
    assert!(
        heap::size() - heap::used() < 2 * SPARE,
        "the spares stand in the way"
    );
    let blocks = [(); 3].map(|()| black_box(Vec::<u8>::with_capacity(SPARE)));
    DONE.store(true, SeqCst);
    for spinner in spinners {
        assert!(spinner.join().unwrap() < 8 << 10);
    }
    drop(blocks);
}

fn spawn_without_memory() {
    let attempt = spawn_fixed(|| {
        let hoard = exhaust_heap();
        let refused = Builder::new().spawn(|| ()).err();
        drop(hoard);
        (refused, Builder::new().spawn(|| 7).unwrap().join())
    });
    assert_eq!(attempt.join(), Ok((Some(SpawnError::NoMemory), Ok(7))));
}

fn a_habit_never_fails_a_spawn() {
    let park = || thread::sleep(Duration::from_millis(1));
    let start = move |calls| Builder::new().spawn(move || descend(calls, &mut { park }));
    let attempt = spawn_fixed(move || {
        let cost_of_deep_spawn = || {
            let before = heap::used();
            let (deep, after) = (start(10_000).unwrap(), heap::used());
            deep.join().unwrap();
            after.saturating_sub(before)
        };
        let costs = [(); 4].map(|()| cost_of_deep_spawn());
        assert!(costs[3] > 400 << 10, "the site has not learnt: {costs:?}");

        let room = black_box(Vec::<u8>::with_capacity(200 << 10));
        let _hoard = exhaust_heap();
        drop(room);
        start(0).map(thread::JoinHandle::join)
    });
    assert_eq!(attempt.join(), Ok(Ok(Ok(()))));
}

fn shallow_stacks_grow_with_the_heap_full() {
    static GATE: Gate = Gate::new();
    stack::set_overflow_handler(Some(|_, _| {}));
    let runaway = thread::spawn(|| {
        GATE.pass();
        descend(usize::MAX, &mut || ());
    });
    let hoard = exhaust_heap();
    assert!(Builder::new().spawn(|| ()).is_err());
    let before = stack::statistics().segments_allocated;
    descend(50, &mut || println!("{} blocks", hoard.len()));
    assert!(stack::statistics().segments_allocated > before);

    // That one gets the slabs that it opened while it was shallow, but not all 512 KiB.
    GATE.open();
    let ending = runaway.join();
    assert!(matches!(ending, Err(JoinError::Overflow { depth, .. }) if depth < 400 << 10));
}

/// Threads that never yield all make progress with the heap full, also when there are more of them
/// than the kernel has set frames aside for.
fn preempt_without_memory() {
    static GATE: Gate = Gate::new();
    static LAPS: [AtomicUsize; 400] = [const { AtomicUsize::new(0) }; _];
    static DONE: AtomicBool = AtomicBool::new(false);
    let count = number_argument(2);
    let spinners: Vec<_> = (0..count)
        .map(|index| {
            spawn_fixed(move || {
                GATE.pass();
                // Each turn at the CPU is a lap. After three, the thread makes way.
                let mut last = 0;
                while LAPS[index].load(SeqCst) < 3 && !DONE.load(SeqCst) {
                    let before = RUNNING.swap(index + 1, SeqCst);
                    if before != last {
                        LAPS[index].fetch_add(1, SeqCst);
                    }
                    last = index + 1;
                }
                DONE.fetch_or(FINISHED.fetch_add(1, SeqCst) + 2 == count, SeqCst);
            })
        })
        .collect();
    static RUNNING: AtomicUsize = AtomicUsize::new(usize::MAX);
    static FINISHED: AtomicUsize = AtomicUsize::new(0);
    let driver = spawn_fixed(move || {
        GATE.await_arrivals(count);
        stacklet_kernel::interrupt::set_period(Duration::from_micros(200));
        let hoard = exhaust_heap();
        GATE.open();
        // Joining would free memory, so only watch.
        while !DONE.load(SeqCst) {
            thread::sleep(Duration::from_millis(5));
        }
        drop(hoard);
    });
    driver.join().unwrap();
    spinners
        .into_iter()
        .for_each(|spinner| spinner.join().unwrap());
    assert!(LAPS.iter().filter(|laps| laps.load(SeqCst) == 3).count() >= count - 1);
}

/// Blocks of all sizes and alignments are aligned, and do not overlap.
fn allocator() {
    let mut random = Random(7);
    let mut live: Vec<(*mut u8, Layout, u8)> = Vec::new();
    for turn in 0..30_000 {
        if turn < 20_000 && (live.len() < 1500 || random.below(2) == 0) {
            // One in a hundred may be too large for a shared arena.
            let sizes = if random.below(100) == 0 { 17 } else { 11 };
            let scale = 16 << random.below(sizes);
            let size = 1 + random.below(scale);
            let layout = Layout::from_size_align(size, 1 << random.below(14)).unwrap();
            // SAFETY: the size is not zero, and the block is checked before it is written.
            unsafe {
                let block = alloc::alloc::alloc(layout);
                assert!(!block.is_null() && black_box(block).addr().is_multiple_of(layout.align()));
                block.write_bytes(turn as u8, size);
                live.push((block, layout, turn as u8));
            }
        } else if !live.is_empty() {
            let (block, layout, fill) = live.swap_remove(random.below(live.len()));
            // SAFETY: the block is live, and is freed once.
            unsafe {
                let bytes = core::slice::from_raw_parts(block, layout.size());
                assert!(bytes.iter().all(|&byte| byte == fill));
                alloc::alloc::dealloc(block, layout);
            }
        }
    }
    assert!(live.is_empty());
}

/// Takes blocks of this layout until there are no more, and returns their bytes as a percentage of
/// the heap. Each holds the address of the one before, so that keeping them takes no memory.
fn percent_filled_with(layout: Layout) -> usize {
    let (mut last, mut count) = (core::ptr::null_mut::<u8>(), 0);
    // SAFETY: the layout has room for an address, and each block is freed once.
    unsafe {
        while let Some(block) = core::ptr::NonNull::new(alloc::alloc::alloc(layout)) {
            assert!(block.addr().get().is_multiple_of(layout.align()));
            block.cast().write_volatile(last);
            (last, count) = (block.as_ptr(), count + 1);
        }
        while !last.is_null() {
            let before = last.cast::<*mut u8>().read_volatile();
            alloc::alloc::dealloc(core::mem::replace(&mut last, before), layout);
        }
    }
    100 * count * layout.size() / heap::size()
}

/// One block in each arena keeps them all. What is free between those still serves slabs, and blocks
/// that would get an arena of their own.
fn gaps_serve_any_size() {
    let mut pins = Vec::with_capacity(heap::size() >> 14);
    let mut block = Vec::<u8>::new();
    while block.try_reserve_exact(16 << 10).is_ok() {
        pins.push(black_box(core::mem::take(&mut block)));
    }
    let mut index = 0;
    pins.retain(|_| (index += 1, index % 63 == 0).1);
    for (size, least) in [(1000, 75), (300 << 10, 50)] {
        let percent = percent_filled_with(Layout::from_size_align(size, 8).unwrap());
        assert!(percent > least, "{percent}% in blocks of {size}");
    }
}

/// Nearly all memory can be had as pages, or in blocks of sizes that fit badly.
fn pages() {
    let page = Layout::from_size_align(4096, 4096).unwrap();
    let blocks = [1024, 1025, 8192, 64 << 10, 128 << 10].map(Layout::array::<u8>);
    for layout in blocks.into_iter().flatten().chain([page]) {
        let least = if layout.size() == 1025 { 89 } else { 94 };
        let percent = percent_filled_with(layout);
        assert!(percent >= least, "{percent}% as {layout:?}");
    }
}

/// The kernel's `memmove`, `memset` and `memcmp`, at every small size and overlap.
fn string_functions() {
    let fresh = || core::array::from_fn::<u8, 160, _>(|index| index as u8);
    for len in (0..=80).map(black_box) {
        for (from, to) in (0..40).flat_map(|at| [(at, 20), (0, at + 40)]) {
            let mut bytes = fresh();
            bytes.copy_within(from..from + len, to);
            let source = |at: usize| {
                if (to..to + len).contains(&at) {
                    at - to + from
                } else {
                    at
                }
            };
            assert!(
                (0..160).all(|at| usize::from(bytes[at]) == source(at)),
                "{len} {from} {to}"
            );
        }
        let mut bytes = fresh();
        bytes[3..3 + len].fill(black_box(0xee));
        assert!((0..160).all(|at| (bytes[at] == 0xee) == (3..3 + len).contains(&at)));
        for at in 0..90 {
            let mut larger = fresh();
            larger[at] += 128;
            assert_eq!(
                fresh()[..len].cmp(&black_box(larger)[..len]),
                at.min(len).cmp(&len)
            );
        }
    }
}
