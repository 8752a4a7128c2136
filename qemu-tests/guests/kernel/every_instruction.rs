//! Lands a timer interrupt on each instruction of the split, alloca and switch paths in turn.
//!
//! It needs `--icount`, under which a period of n nanoseconds is n instructions. Each interrupt
//! takes the thread's spares, and switches to a thread that spoils every register.

use core::arch::asm;
use core::hint::black_box;
use core::mem::MaybeUninit;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};
use core::time::Duration;

use stacklet_kernel::interrupt::{self, Tick};
use stacklet_kernel::{println, stack, thread};

use crate::support::{reclaim, run_with};

crate::cases!(every_instruction);

unsafe extern "C" {
    safe static __stacklet_text_start: u8;
}

/// For each byte of the runtime's and the kernel's assembly, whether an interrupt came there.
static HIT: [AtomicBool; 8192] = [const { AtomicBool::new(false) }; _];
static INTERRUPTED: AtomicBool = AtomicBool::new(false);
static TAKE_SPARES: AtomicBool = AtomicBool::new(false);
static DONE: AtomicBool = AtomicBool::new(false);

const LONG: Duration = Duration::from_secs(4);

fn text_start() -> usize {
    &raw const __stacklet_text_start as usize
}

fn on_tick(tick: &Tick) {
    interrupt::set_period(LONG);
    if let Some(hit) = HIT.get(tick.pc.wrapping_sub(text_start())) {
        hit.store(true, SeqCst);
    }
    if TAKE_SPARES.load(SeqCst) {
        reclaim();
        // Whatever came back is used again at once.
        black_box(alloc::vec![0xffu8; 64 << 10]);
    }
    INTERRUPTED.store(true, SeqCst);
}

fn every_instruction() {
    let spoiler = thread::spawn(|| {
        while !DONE.load(SeqCst) {
            spoil_registers();
            thread::yield_now();
        }
    });
    let sweep_both_ways = |paths, splits| {
        interrupt::set_handler(Some(on_tick));
        [false, true].map(|take_spares| sweep(paths, splits, take_spares))
    };
    let swept = [
        run_with(
            |settings| settings.first_segment = 4096,
            move || sweep_both_ways(paths as fn(), 5),
        ),
        run_with(
            |settings| (settings.first_segment, settings.max_segment) = (2048, 8192),
            move || {
                let near_the_limit = || {
                    stack::with_buffer(stack::remaining() - 600, 0u8, |_| {
                        wishes_and_unchecked_code()
                    })
                };
                sweep_both_ways(near_the_limit as fn(), 5)
            },
        ),
    ];
    interrupt::set_handler(None);
    DONE.store(true, SeqCst);
    spoiler.join().unwrap();
    assert!(
        swept
            .iter()
            .flat_map(|it| it.unwrap())
            .all(|landings| landings > 1000)
    );
    for offset in (0..HIT.len()).filter(|&offset| HIT[offset].load(SeqCst)) {
        println!("{:x}", text_start() + offset);
    }
}

/// Interrupts ever later, until the paths are over before the interrupt comes.
fn sweep(paths: fn(), expected_splits: u64, take_spares: bool) -> u64 {
    TAKE_SPARES.store(take_spares, SeqCst);
    for delay in 1.. {
        reclaim();
        INTERRUPTED.store(false, SeqCst);
        let splits = stack::usage().splits;
        interrupt::set_period(Duration::from_nanos(delay));
        paths();
        interrupt::set_period(LONG);
        assert_eq!(stack::usage().splits - splits, expected_splits);
        if !INTERRUPTED.load(SeqCst) {
            return delay;
        }
    }
    unreachable!()
}

#[inline(never)]
fn paths() {
    // Each pair allocates a segment, and then finds it as a spare.
    for callee in [in_registers as *const (); 2] {
        assert_eq!(call_with_live_registers(callee), 21);
    }
    for callee in [on_stack as *const (); 2] {
        assert_eq!(call_with_live_registers(callee), 36);
    }
    let sum = stack::ensure(8192, || {
        stack::with_buffer(4, 1u32, |small| {
            stack::with_buffer(100_000, MaybeUninit::<u32>::uninit(), |large| {
                *black_box(large)[99_999].write(small.iter().sum())
            })
        })
    });
    assert_eq!(sum, 4);
    yield_with_own_rounding();
}

#[inline(never)]
fn wishes_and_unchecked_code() {
    #[inline(never)]
    fn wish() {
        (0..black_box(2)).for_each(|_| black_box((|| ()) as fn())());
    }
    #[inline(never)]
    fn wish_for_too_much() {
        (0..black_box(0)).for_each(|_| large_frame());
    }
    #[inline(never)]
    fn large_frame() {
        occupy::<20_000>();
    }
    #[unsafe(naked)]
    extern "C" fn unbounded(bytes: usize) {
        core::arch::naked_asm!(
            "push rbp",
            "mov rbp, rsp",
            "sub rsp, rdi",
            "push rax",
            "leave",
            "ret"
        )
    }
    // As above, each pair allocates and then finds a spare.
    wish();
    wish();
    // The runtime is asked the first time, and then remembers that it has refused.
    wish_for_too_much();
    wish_for_too_much();
    unbounded(black_box(16));
    unbounded(black_box(16));
    // A return that frees a block makes it forget.
    stack::ensure(1024, || {
        stack::with_buffer(200_000, MaybeUninit::<u8>::uninit(), |_| ())
    });
}

#[inline(always)]
fn occupy<const BYTES: usize>() {
    black_box(&mut MaybeUninit::<[u8; BYTES]>::uninit());
}

extern "C" fn in_registers(a: u64, b: u64, c: u64, d: u64, e: u64, f: u64) -> u64 {
    occupy::<6000>();
    a + b + c + d + e + f
}

extern "C" fn on_stack(a: u64, b: u64, c: u64, d: u64, e: u64, f: u64, g: u64, h: u64) -> u64 {
    occupy::<20_000>();
    a + b + c + d + e + f + g + h
}

/// Calls `callee(1, ..., 8)`, which leaves vector and x87 registers alone, and checks that they are
/// all as they were.
#[inline(never)]
fn call_with_live_registers(callee: *const ()) -> u64 {
    static BEFORE: [[u8; 32]; 16] = {
        let (mut vectors, mut byte) = ([[0; 32]; 16], 0);
        while byte < 512 {
            vectors[byte / 32][byte % 32] = (byte % 251) as u8;
            byte += 1;
        }
        vectors
    };
    let mut after = MaybeUninit::<[[u8; 32]; 16]>::uninit();
    let (result, x87): (u64, u64);
    // SAFETY: it calls a C function as the ABI says, and fills `after`.
    let vectors = unsafe {
        asm!(
            ".rept 16", "vmovups ymm\\+, [r12 + 32 * \\+]", ".endr",
            "fldpi",
            "sub rsp, 16", "mov qword ptr [rsp], 7", "mov qword ptr [rsp + 8], 8",
            "call r14",
            "fstp qword ptr [rsp]", "mov rdx, [rsp]", "add rsp, 16",
            ".rept 16", "vmovups [r13 + 32 * \\+], ymm\\+", ".endr",
            in("r12") &BEFORE, in("r13") after.as_mut_ptr(), in("r14") callee,
            in("rdi") 1, in("rsi") 2, inout("rdx") 3u64 => x87, in("rcx") 4, in("r8") 5, in("r9") 6,
            lateout("rax") result,
            clobber_abi("C"),
        );
        after.assume_init_ref()
    };
    assert!(*vectors == BEFORE && f64::from_bits(x87) == core::f64::consts::PI);
    result
}

/// Rounding modes are kept across a call, so a yield must keep them too.
fn yield_with_own_rounding() {
    const TOWARDS_ZERO: [u32; 2] = [0x7f80, 0xf7f];
    const DEFAULT: [u32; 2] = [0x1f80, 0x37f];
    fn exchange(new: [u32; 2]) -> [u32; 2] {
        let mut old = [0; 2];
        // SAFETY: no floating-point code runs under the changed modes.
        unsafe {
            asm!(
                "stmxcsr [{old}]", "fnstcw [{old} + 4]", "ldmxcsr [{new}]", "fldcw [{new} + 4]",
                old = in(reg) &mut old, new = in(reg) &new,
            );
        }
        old
    }
    exchange(TOWARDS_ZERO);
    thread::yield_now();
    assert_eq!(exchange(DEFAULT), TOWARDS_ZERO);
}

fn spoil_registers() {
    // SAFETY: it changes only what a C call may, and leaves the x87 stack empty.
    unsafe {
        asm!(
            ".rept 16",
            "vpcmpeqd ymm\\+, ymm\\+, ymm\\+",
            ".endr",
            ".rept 8",
            "fldz",
            ".endr",
            ".rept 8",
            "fstp st(0)",
            ".endr",
            ".irp register, rax, rcx, rdx, rsi, rdi, r8, r9, r10, r11",
            "mov \\register, -1",
            ".endr",
            clobber_abi("C"),
        );
    }
}
