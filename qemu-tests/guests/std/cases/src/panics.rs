//! Panics that unwind across segments, alloca blocks and frames that are not Rust's.

use std::backtrace::Backtrace;
use std::cell::Cell;
use std::hint::black_box;
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Mutex, Once};
use std::thread;

thread_local!(static DROPS: Cell<usize> = const { Cell::new(0) });

#[inline(always)]
fn limit() -> usize {
    let limit;
    // SAFETY: Linux reserves the word too.
    unsafe { std::arch::asm!("mov {}, fs:[0x70]", out(reg) limit) };
    limit
}

/// Counts its drop, but only if its frame has the limit back that it had before.
struct Guard(usize);

impl Drop for Guard {
    #[inline(always)]
    fn drop(&mut self) {
        let is_right = limit() == self.0;
        DROPS.set(DROPS.get() + usize::from(is_right));
    }
}

/// A panic that prints nothing.
fn throw() {
    panic::resume_unwind(Box::new(42));
}

/// Runs `f`, which must [`throw`], and returns how many guards were dropped.
#[inline(never)]
fn drops_of(f: impl FnOnce()) -> usize {
    let (before, own_limit) = (DROPS.get(), limit());
    let payload = panic::catch_unwind(AssertUnwindSafe(f)).unwrap_err();
    assert_eq!(limit(), own_limit);
    assert_eq!(payload.downcast_ref(), Some(&42));
    DROPS.get() - before
}

#[inline(never)]
fn guarded(levels: usize, bottom: &dyn Fn()) {
    let _guard = Guard(limit());
    match levels {
        1 => bottom(),
        _ => guarded(levels - 1, bottom),
    }
}

#[inline(never)]
fn plain(levels: usize) {
    match levels {
        0 => black_box(throw as fn())(),
        _ => plain(levels - 1),
    }
    black_box(());
}

/// Its caller pushes arguments, which must be gone when that caller catches. Otherwise the caller
/// finds its locals, and its return address, in the wrong place.
#[inline(never)]
#[allow(clippy::too_many_arguments)]
extern "C-unwind" fn many(a: u64, b: u64, c: u64, d: u64, e: u64, f: u64, g: u64, h: u64, i: u64) {
    guarded((a + b + c + d + e + f + g + h + i) as usize, &throw);
}

pub fn unwinding() {
    struct CatchesInDrop;
    impl Drop for CatchesInDrop {
        fn drop(&mut self) {
            assert!(thread::panicking());
            assert_eq!(drops_of(|| guarded(500, &throw)), 500);
        }
    }
    crate::growing(|| {
        assert_eq!(drops_of(|| guarded(5000, &throw)), 5000);
        assert_eq!(drops_of(|| guarded(3, &|| plain(5000))), 3);
        // A catch at every distance from a boundary.
        for levels in 1..150 {
            guarded(levels, &|| assert_eq!(drops_of(|| guarded(3, &throw)), 3));
        }
        let many: extern "C-unwind" fn(u64, u64, u64, u64, u64, u64, u64, u64, u64) =
            black_box(many);
        assert_eq!(drops_of(|| many(1, 2, 3, 4, 5, 6, 7, 8, 9)), 45);
        let nested = || {
            let _catches = CatchesInDrop;
            guarded(100, &throw);
        };
        assert_eq!(drops_of(nested), 600);
        let ensured = || stacklet_stack::ensure(100_000, || guarded(10, &throw));
        assert_eq!(drops_of(|| guarded(2, &ensured)), 12);
        assert!(stacklet_stack::usage().depth < 4096 || !cfg!(stacklet));
    });
}

pub fn foreign_frames() {
    type Next = extern "C-unwind" fn(&&dyn Fn());
    #[allow(improper_ctypes, reason = "C only passes the closure on")]
    unsafe extern "C-unwind" {
        static mut cleanups_run: i32;
        safe fn with_alloca(bytes: usize, next: Next, data: &&dyn Fn());
        safe fn unchecked(depth: usize, next: Next, data: &&dyn Fn());
    }
    extern "C-unwind" fn call(f: &&dyn Fn()) {
        f()
    }
    fn mixed(levels: usize) {
        let deeper: &dyn Fn() = &|| guarded(2, &|| mixed(levels - 1));
        match levels {
            0 => throw(),
            _ if levels.is_multiple_of(10) => unchecked(20, call, &deeper),
            _ => with_alloca(20_000 + levels, call, &deeper),
        }
    }
    crate::growing(|| {
        let before = stacklet_stack::usage().depth;
        for _ in 0..3 {
            assert_eq!(drops_of(|| mixed(30)), 60);
        }
        // SAFETY: no other thread calls `with_alloca`.
        assert_eq!(unsafe { cleanups_run }, 3 * 27);
        assert!(stacklet_stack::usage().depth <= before + 64);
    });
}

/// Calls `f` with its stack pointer at `top`, as a crate for coroutines does.
#[unsafe(naked)]
unsafe extern "C" fn call_on(top: *mut u128, f: extern "C" fn()) {
    std::arch::naked_asm!(
        "push rbp",
        "mov rbp, rsp",
        "mov rsp, rdi",
        "call rsi",
        "mov rsp, rbp",
        "pop rbp",
        "ret"
    )
}

pub fn own_stack() {
    extern "C" fn catch() {
        assert_eq!(drops_of(|| guarded(200, &|| plain(200))), 200);
    }
    crate::growing(|| {
        let on_own_stack = || {
            let mut stack = vec![0; 1 << 14];
            // SAFETY: 256 KiB is plenty, and the panic is caught on that stack.
            unsafe { call_on(stack.as_mut_ptr_range().end, catch) };
            throw();
        };
        assert_eq!(drops_of(|| guarded(2000, &on_own_stack)), 2200);
    });
}

pub fn poison() {
    let (mutex, once) = (Mutex::new(1), Once::new());
    let joined = thread::scope(|scope| {
        let thread = scope.spawn(|| {
            let mut held = mutex.lock().unwrap();
            *held = 2;
            once.call_once(|| guarded(1000, &|| panic!("with {}", black_box("words"))));
        });
        thread.join()
    });
    assert_eq!(
        *joined.unwrap_err().downcast::<String>().unwrap(),
        "with words"
    );
    assert_eq!(*mutex.lock().unwrap_err().into_inner(), 2);
    once.call_once_force(|state| assert!(state.is_poisoned()));
}

pub fn backtrace() {
    guarded(80, &|| eprintln!("{}", Backtrace::force_capture()));
}

pub fn uncaught() {
    guarded(80, &|| panic!("nothing catches this"));
}

/// Prints the instructions for a frame with a destructor and for one without.
pub fn cost() {
    const FRAMES: usize = 20_000;
    let each = |f: &dyn Fn()| crate::instructions(|| _ = drops_of(f)) / FRAMES as u128;
    println!("{}", each(&|| guarded(FRAMES, &throw)));
    println!("{}", each(&|| plain(FRAMES)));
}
