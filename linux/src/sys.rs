//! System calls made directly: they leave `errno` alone, and are safe in a signal handler.

use core::arch::asm;
use core::ffi::c_long;
use core::fmt::{self, Write};

/// Makes a system call with up to six arguments. `None` is failure.
///
/// # Safety
///
/// As that call requires.
pub unsafe fn call<const N: usize>(number: c_long, given: [usize; N]) -> Option<usize> {
    let mut arguments = [0; 6];
    arguments[..N].copy_from_slice(&given);
    let result: isize;
    // SAFETY: the caller vouches for the call, and the kernel clobbers only these registers.
    unsafe {
        asm!(
            "syscall",
            inlateout("rax") number => result,
            in("rdi") arguments[0], in("rsi") arguments[1], in("rdx") arguments[2],
            in("r10") arguments[3], in("r8") arguments[4], in("r9") arguments[5],
            lateout("rcx") _, lateout("r11") _,
            options(nostack),
        );
    }
    usize::try_from(result).ok()
}

/// Sets the thread's signal mask, one bit a signal, and returns the old one.
pub fn exchange_mask(mut mask: u64) -> u64 {
    let (how, place) = (libc::SIG_SETMASK as usize, &raw mut mask as usize);
    // SAFETY: the kernel reads and then writes the 8 bytes of `mask`.
    unsafe { call(libc::SYS_rt_sigprocmask, [how, place, place, 8]) };
    mask
}

/// Runs `f` where no handler can interrupt it.
pub fn without_signals(f: impl FnOnce()) {
    let mask = exchange_mask(u64::MAX);
    f();
    exchange_mask(mask);
}

struct Stderr;

impl Write for Stderr {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        // SAFETY: the kernel only reads the text.
        unsafe { call(libc::SYS_write, [2, text.as_ptr() as usize, text.len()]) };
        Ok(())
    }
}

/// Says why the process cannot go on, and aborts it.
pub fn die(why: fmt::Arguments) -> ! {
    let _ = writeln!(Stderr, "stacklet: {why}");
    // SAFETY: it has no preconditions.
    unsafe { libc::abort() }
}
