//! Rewrites the code of a [`Point`].
//!
//! A suspended thread must never come back to the middle of an instruction. Two rules see to that:
//!
//! - A call at a patch point always ends where the reserved bytes end, so no return address lies
//!   within them. The link step moves LLVM's own call there. In a shadow, LLVM allows none.
//! - Nothing is written while an interrupted thread stands within the bytes. Instead their first
//!   instruction becomes a jump to itself, which holds newcomers until the others have left.

use core::fmt;
use core::sync::atomic::Ordering::Relaxed;

use super::{Point, Values};
use crate::walk::format::{PointKind, fill_with_nops};

/// The size of `call rel32`.
pub(super) const CALL_BYTES: usize = 5;
const CALL: u8 = 0xe8;
const JUMP_TO_ITSELF: [u8; 2] = [0xeb, 0xfe];

/// C passes this many integers in registers.
const MOST_ARGUMENTS: usize = 6;

/// Finishes the work of an invalidated frame, from its live values, and gives its result.
pub type Fallback = extern "C" fn(&Values<'_>) -> u64;

/// What to put at a point.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Patch<'a> {
    /// At a patch point: a call to this `extern "C"` function, with the point's arguments and
    /// result. It takes 5 bytes. Under `anyregcc` the call goes through a stub that keeps every
    /// register, and passes up to six arguments and the result as 64-bit integers.
    Call(*const ()),
    /// Machine code, padded with no-ops: in front at a patch point, behind in a shadow.
    Code(&'a [u8]),
    /// In a stack map's shadow: a call that gets here goes no further, and its function
    /// returns what the fallback does, in `rax` and `xmm0`. It takes 5 bytes.
    Invalidate(Fallback),
}

/// Why a point was not patched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PatchError {
    /// The code does not fit.
    TooLong {
        /// The bytes of the code.
        needed: usize,
        /// The bytes of the patch point or shadow.
        reserved: usize,
    },
    /// [`Patch::Call`] needs a patch point, and [`Patch::Invalidate`] a stack map.
    WrongKind,
    /// [`Patch::Call`] cannot honour the patch point's calling convention.
    Convention,
    /// The function to call is more than 2 GiB away.
    OutOfReach,
    /// A thread stands within the bytes. Let it run, and try again.
    Busy,
}

impl fmt::Display for PatchError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::TooLong { needed, reserved } => {
                return write!(f, "the code needs {needed} bytes; the point has {reserved}");
            }
            Self::WrongKind => "a call needs a patch point, and a fallback needs a stack map",
            Self::Convention => "a call needs C's convention, or anyregcc with up to 6 arguments",
            Self::OutOfReach => "the function is more than 2 GiB from the point",
            Self::Busy => "a thread stands within the point's code; let it run and try again",
        })
    }
}

impl core::error::Error for PatchError {}

impl Point {
    /// The platform's half of patching: writes `patch`, unless one of the other threads' `pcs` is
    /// in its way. After [`PatchError::Busy`], threads spin at the point until a call succeeds.
    ///
    /// `stub` is code that keeps every register but `r11`, walks to its caller's frame, and passes
    /// that frame's values to [`Point::dispatch`].
    ///
    /// # Safety
    ///
    /// No other thread runs, the image's text and unwind table can be written, and each CPU
    /// serialises before it runs on. The patch is right for the code around the point.
    pub unsafe fn try_patch(
        &self,
        patch: Patch<'_>,
        stub: usize,
        pcs: &mut dyn Iterator<Item = usize>,
    ) -> Result<(), PatchError> {
        let range = self.code();
        let needed = match patch {
            Patch::Code(code) => code.len(),
            Patch::Call(_) | Patch::Invalidate(_) => CALL_BYTES,
        };
        let reserved = range.len();
        let spare = reserved.checked_sub(needed);
        let spare = spare.ok_or(PatchError::TooLong { needed, reserved })?;
        let offset = if self.is_patch_point() { spare } else { 0 };

        let mut call = [CALL; CALL_BYTES];
        let (code, target) = match patch {
            Patch::Code(code) => (code, None),
            _ => {
                let (callee, target) = self.route(patch, stub)?;
                let distance = callee.wrapping_sub(range.start + offset + CALL_BYTES);
                let distance = i32::try_from(distance.cast_signed());
                let distance = distance.map_err(|_| PatchError::OutOfReach)?;
                call[1..].copy_from_slice(&distance.to_le_bytes());
                (&call[..], target)
            }
        };

        // SAFETY: the compiler set these bytes aside, and the caller has made them writable.
        let text = unsafe { core::slice::from_raw_parts_mut(range.start as *mut u8, reserved) };
        let within = pcs.filter(|&pc| range.start < pc && pc < range.end);
        if let Some(nearest) = within.min() {
            if nearest >= range.start + JUMP_TO_ITSELF.len() {
                text[..JUMP_TO_ITSELF.len()].copy_from_slice(&JUMP_TO_ITSELF);
            }
            return Err(PatchError::Busy);
        }
        // A thread that is already in the stub needs some target, so the old one is never cleared.
        if let Some(target) = target {
            self.entry.target.store(target, Relaxed);
        }
        fill_with_nops(&mut text[..offset]);
        text[offset..][..needed].copy_from_slice(code);
        fill_with_nops(&mut text[offset + needed..]);
        Ok(())
    }

    /// What the patched code calls, and if that is the stub, what the stub is to call.
    fn route(&self, patch: Patch<'_>, stub: usize) -> Result<(usize, Option<usize>), PatchError> {
        use PointKind::{AnyRegister, AnyRegisterWithResult, Call, StackMap};
        match (patch, self.entry.kind) {
            (Patch::Invalidate(fallback), StackMap) => Ok((stub, Some(fallback as usize))),
            (Patch::Call(target), Call) => Ok((target as usize, None)),
            (Patch::Call(target), AnyRegister | AnyRegisterWithResult)
                if self.entry.arguments as usize <= MOST_ARGUMENTS =>
            {
                Ok((stub, Some(target as usize)))
            }
            (Patch::Call(_), _) if self.is_patch_point() => Err(PatchError::Convention),
            _ => Err(PatchError::WrongKind),
        }
    }

    /// Does what the point of `values` was patched to do through the stub. If that was a fallback,
    /// it gives the result that the stub must make the invalidated function return.
    ///
    /// # Safety
    ///
    /// The frame of `values` is the stub's caller, at the point that called it.
    pub unsafe fn dispatch(values: Values<'_>) -> Option<u64> {
        type Target = unsafe extern "C" fn(u64, u64, u64, u64, u64, u64) -> u64;
        const KEPT: &str = "the stub keeps every register";
        let entry = values.point().entry;
        let target = entry.target.load(Relaxed);
        if entry.kind == PointKind::StackMap {
            // SAFETY: `route` gives a stack map no other target.
            let fallback = unsafe { core::mem::transmute::<usize, Fallback>(target) };
            return Some(fallback(&values));
        }

        let has_result = entry.kind == PointKind::AnyRegisterWithResult;
        let mut arguments = [0; MOST_ARGUMENTS];
        for (index, argument) in arguments[..entry.arguments as usize].iter_mut().enumerate() {
            *argument = values.read(usize::from(has_result) + index).expect(KEPT);
        }
        let [a, b, c, d, e, f] = arguments;
        // SAFETY: whoever patched vouched for the target, and C ignores registers that it does not
        // expect. The result's register holds nothing else after the point.
        unsafe {
            let result = core::mem::transmute::<usize, Target>(target)(a, b, c, d, e, f);
            if has_result {
                values.write(0, result).expect(KEPT);
            }
        }
        None
    }
}
