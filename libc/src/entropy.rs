//! Bytes that cannot be predicted, from the CPU's generator.

use crate::errno::{self, EAGAIN, ENOSYS};
use core::arch::x86_64::{__cpuid, _rdrand64_step};
use core::ffi::c_int;
use core::slice;

/// The generator fails if it is asked too fast. Intel says that ten failures in a row mean a fault.
const TRIES: usize = 10;

pub fn fill(buffer: &mut [u8]) -> Result<usize, c_int> {
    const HAS_RDRAND: u32 = 1 << 30;
    if __cpuid(1).ecx & HAS_RDRAND == 0 {
        return Err(ENOSYS);
    }
    for chunk in buffer.chunks_mut(8) {
        let mut word = 0;
        // SAFETY: the CPU has the instruction.
        if !(0..TRIES).any(|_| unsafe { _rdrand64_step(&mut word) } == 1) {
            return Err(EAGAIN);
        }
        chunk.copy_from_slice(&word.to_le_bytes()[..chunk.len()]);
    }
    Ok(buffer.len())
}

/// It never blocks, so its flags make no difference.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn getrandom(buffer: *mut u8, size: usize) -> isize {
    errno::count(match size {
        0 => Ok(0),
        _ => fill(slice::from_raw_parts_mut(buffer, size)),
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn getentropy(buffer: *mut u8, size: usize) -> c_int {
    getrandom(buffer, size).min(0) as c_int
}
