//! Runs each case, from Rust and from `cases.c`, at every distance from a limit with paint under
//! it, and prints how far down the paint was touched. Under stress it only runs them.
#![no_std]
#![no_main]

use core::arch::{asm, naked_asm};
use core::ffi::{CStr, c_char};
use core::hint::black_box;
use core::mem::MaybeUninit;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use stacklet_kernel::stack::{self, Settings};
use stacklet_kernel::{env, println, thread, unchecked};

stacklet_kernel::main!(main);

/// More than any case would overrun by, if it were not repaired.
const PAINTED: usize = 16 << 10;
const PAINT: u64 = 0x5a5a_5a5a_5a5a_5a5a;
/// More than any case needs, but for the large stack.
const FARTHEST: usize = 8400;

static PAINTED_LIMIT: AtomicUsize = AtomicUsize::new(0);

type Run = extern "C" fn() -> i32;

#[repr(C)]
struct Case {
    name: *const c_char,
    run: Option<Run>,
}

unsafe extern "C" {
    /// Ends with a null entry.
    static cases: Case;
}

fn main() {
    report("rust aligned_local", aligned_local);
    report("rust many_arguments", many_arguments);
    report("rust unchecked_callee", unchecked_callee);
    report("rust largest_small_frame", largest_small_frame);
    let mut next = &raw const cases;
    // SAFETY: the table is read up to its null entry, and its names are C strings.
    unsafe {
        while let Some(run) = (*next).run {
            report(CStr::from_ptr((*next).name).to_str().unwrap(), run);
            next = next.add(1);
        }
    }
    if !env::is_stressed() {
        println!("control: {}", deepest(overruns_unseen));
    }
}

fn report(name: &str, run: Run) {
    if env::is_stressed() {
        println!("{name}: {}", if run() == 1 { "ok" } else { "wrong" });
    } else {
        println!("{name}: {}", deepest(run));
    }
}

/// The most bytes that `run` touches under a limit. Stack pointers come in steps of 16, so two
/// limits that lie 8 apart are tried.
fn deepest(run: Run) -> usize {
    let with_extra_reserve = |bytes| {
        let mut settings = Settings::DEFAULT;
        (settings.first_segment, settings.extra_reserve) = (2 * FARTHEST, bytes);
        let builder = thread::Builder::new().stack(settings);
        builder.spawn(move || sweep(run)).unwrap().join().unwrap()
    };
    with_extra_reserve(PAINTED).max(with_extra_reserve(PAINTED + 8))
}

fn sweep(run: Run) -> usize {
    let limit = limit();
    PAINTED_LIMIT.store(limit, Relaxed);
    let word = |under: usize| (limit - under) as *mut u64;
    let depths = || (8..=PAINTED).rev().step_by(8);
    for under in depths() {
        // SAFETY: this is the extra reserve of the first segment, far below this frame.
        unsafe { word(under).write_volatile(PAINT) };
    }
    for sp in (limit.next_multiple_of(16)..limit + FARTHEST).step_by(16) {
        // SAFETY: the segment has twice that room, so this frame lies well above.
        assert_eq!(unsafe { run_at(sp, run) }, 1);
    }
    // SAFETY: as above.
    let touched = depths().find(|&under| unsafe { word(under).read_volatile() } != PAINT);
    touched.unwrap_or(0)
}

fn limit() -> usize {
    let limit;
    // SAFETY: this only reads the TCB.
    unsafe { asm!("mov {}, fs:[0x70]", out(reg) limit, options(nostack, readonly)) };
    limit
}

/// Calls `run` with the stack pointer at `sp`.
///
/// # Safety
///
/// `sp` is in this segment, below all frames, and not under the limit.
#[unsafe(naked)]
unsafe extern "C" fn run_at(sp: usize, run: Run) -> i32 {
    naked_asm!(
        "push rbp",
        "mov rbp, rsp",
        "2: mov rsp, rdi",
        "call rsi",
        "leave",
        "ret",
        // Tells the proof that this switch is to a place above the limit.
        ".pushsection .stacklet.proof, \"\", @progbits",
        ".quad 1, 2b, 0",
        ".popsection",
    )
}

/// Shows that the paint can tell. No proof sees a write through a computed address.
extern "C" fn overruns_unseen() -> i32 {
    let address = PAINTED_LIMIT.load(Relaxed) - stack::reserve() - 8;
    // SAFETY: this is in the extra reserve, which holds only paint.
    unsafe { (address as *mut u64).write_volatile(0) };
    1
}

extern "C" fn aligned_local() -> i32 {
    #[repr(align(4096))]
    struct Page([u8; 64]);
    let mut page = Page([1; 64]);
    let page = black_box(&mut page);
    i32::from(black_box(page.0.as_ptr().addr()).is_multiple_of(4096) && page.0 == [1; 64])
}

/// Makes ten arguments for each token after the brackets. The names from one expansion are
/// different variables from those of the next.
macro_rules! many_arguments {
    ([$($done:ident)*] $_ten:tt $($rest:tt)*) => {
        many_arguments!([$($done)* a b c d e f g h i j] $($rest)*);
    };
    ([$($name:ident)*]) => {
        #[allow(clippy::too_many_arguments, reason = "that is the test")]
        fn takes_many($($name: u64),*) -> bool {
            black_box([$($name),*]).into_iter().eq(0..200)
        }

        extern "C" fn many_arguments() -> i32 {
            let [$($name),*] = core::array::from_fn(|index| index as u64);
            black_box(takes_many as fn($(many_arguments!(@type $name)),*) -> bool)($($name),*).into()
        }
    };
    (@type $_name:ident) => { u64 };
}
many_arguments!([] 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20);

unchecked! {
    fn fills_a_frame() -> u8 {
        black_box([1; 3000])[2999]
    }
}

extern "C" fn unchecked_callee() -> i32 {
    fills_a_frame().into()
}

/// The worst that a compiler's check allows: the largest frame that it does not count, and from
/// there a call that must allocate a segment.
#[unsafe(naked)]
extern "C" fn largest_small_frame() -> i32 {
    extern "C" fn outgrows_any_spare() -> i32 {
        black_box(&mut MaybeUninit::<[u8; 2 << 20]>::uninit());
        1
    }
    naked_asm!(
        "cmp rsp, fs:[0x70]",
        "jae 2f",
        "mov r10d, 248",
        "mov r11d, 0",
        "call __morestack",
        "ret",
        "2: sub rsp, 248",
        "call {}",
        "add rsp, 248",
        "ret",
        sym outgrows_any_spare,
    )
}
