//! What a program can ask of the stack that it runs on.

use core::arch::asm;
use core::sync::atomic::Ordering::Relaxed;

use crate::callback::call_back;
use crate::service::Kind;
use crate::{SettingsError, Usage, asm};

/// The bytes between the caller's stack pointer and the limit: what it can use before a split.
#[inline(always)]
pub fn remaining() -> usize {
    let (sp, limit): (usize, usize);
    // SAFETY: it reads the word that every check reads.
    unsafe {
        asm!(
            "mov {}, rsp",
            "mov {}, fs:[{limit}]",
            out(reg) sp,
            out(reg) limit,
            limit = const crate::tcb::LIMIT,
            options(nostack, readonly, preserves_flags),
        );
    }
    sp.saturating_sub(limit)
}

/// Measures the calling thread's stack. It visits every segment.
#[inline]
pub fn usage() -> Usage {
    let mut usage = Usage::default();
    // SAFETY: the operand is a place for a `Usage`.
    unsafe { asm::__stacklet_request(&raw mut usage as usize, 0, Kind::Measure) };
    usage
}

/// Runs `f` with at least `bytes` of contiguous stack, its own frame included, splitting once if
/// need be. A loop whose calls happen to cross the end of a segment splits on every turn; within
/// that room, nothing does.
pub fn ensure<R>(bytes: usize, f: impl FnOnce() -> R) -> R {
    // SAFETY: the routine calls its callback once, with its data.
    unsafe {
        call_back(
            |(), (), ()| f(),
            |data, callback| asm::__stacklet_ensure(data, bytes, callback),
        )
    }
}

/// Runs `f` on a buffer of `len` copies of `value`: Rust's alloca.
///
/// The buffer is on the stack if it fits, and on the heap if not. Either way it counts against the
/// thread's budget and is gone when `f` returns. An absurd `len` is an overflow of the thread.
pub fn with_buffer<T: Copy, R>(len: usize, value: T, f: impl FnOnce(&mut [T]) -> R) -> R {
    let padding = align_of::<T>().saturating_sub(16);
    let bytes = len.saturating_mul(size_of::<T>());
    let bytes = bytes.saturating_add(padding + 15) & !15;
    let fill_and_call = |memory: *mut u8, (), ()| {
        let start = memory.map_addr(|address| address.next_multiple_of(align_of::<T>()));
        let start = start.cast::<T>();
        // SAFETY: `memory` has room for `len` aligned values, and outlives this closure.
        f(unsafe {
            (0..len).for_each(|index| start.add(index).write(value));
            core::slice::from_raw_parts_mut(start, len)
        })
    };
    // SAFETY: the routine calls its callback once, with its data. `bytes` is a multiple of 16.
    unsafe {
        call_back(fill_and_call, |data, callback| {
            asm::__stacklet_with_buffer(data, bytes, callback);
        })
    }
}

/// Sets the stack that unchecked code with no known bound is given, for all threads. The default
/// is 64 KiB. The platform's [guarded reserve](crate::Platform::GUARDED_RESERVE) comes on top.
///
/// # Safety
///
/// The platform has a guarded reserve, or no such code in the program needs more than `bytes`.
pub unsafe fn set_large_stack(bytes: usize) -> Result<(), SettingsError> {
    if !(4 << 10..=1 << 30).contains(&bytes) {
        return Err(SettingsError::LargeStack);
    }
    asm::__stacklet_large_stack.store(bytes, Relaxed);
    Ok(())
}

/// Sets how many bytes of stack arguments a split copies when it enters unchecked code through a
/// pointer, for all threads. The default is 256.
///
/// # Safety
///
/// No such call in the program passes more than `bytes` on the stack.
pub unsafe fn set_argument_bytes(bytes: usize) -> Result<(), SettingsError> {
    if bytes > 4 << 10 || !bytes.is_multiple_of(8) {
        return Err(SettingsError::ArgumentBytes);
    }
    asm::__stacklet_argument_bytes.store(bytes, Relaxed);
    Ok(())
}
