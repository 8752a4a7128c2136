//! Stable Rust cannot name LLVM's intrinsics. So the macros call functions that have the same
//! signatures and no definitions, and the link step puts the intrinsics in their place.

#![allow(missing_docs)]

unsafe extern "C" {
    pub fn __stacklet_stackmap(id: u64, shadow: u32, ...);
    pub fn __stacklet_patchpoint(id: u64, bytes: u32, target: *const (), count: u32, ...) -> u64;
    pub fn __stacklet_patchpoint_anyreg(
        id: u64,
        bytes: u32,
        none: *const (),
        count: u32,
        ...
    ) -> u64;
}

/// Keeps the optimiser from merging the call before it with another, which would make their ids
/// variable. It merges the ends of blocks, but never assembly.
#[inline(always)]
pub fn keep_apart<T>(result: T) -> T {
    // SAFETY: it does nothing.
    unsafe { core::arch::asm!("", options(nomem, nostack, preserves_flags)) };
    result
}

/// Emits `llvm.experimental.stackmap`: a record of where the `live` values are at this point. The
/// next `shadow` bytes of code may be overwritten.
///
/// Values are integers of 32 or 64 bits, pointers, references or `f64`. It needs an `unsafe` block.
///
/// ```ignore
/// unsafe { stackmap!(id: 7, shadow: 5, live: [sum, index]) };
/// ```
#[macro_export]
macro_rules! stackmap {
    (id: $id:expr, shadow: $shadow:expr $(, live: [$($live:expr),* $(,)?])? $(,)?) => {
        $crate::stackmap::markers::keep_apart($crate::stackmap::markers::__stacklet_stackmap(
            const { $id },
            const { $shadow },
            $($($live),*)?
        ))
    };
}

/// Emits `llvm.experimental.patchpoint`: `bytes` of code that may be replaced, and a record of where
/// the `live` values are. It yields a `u64`, and needs an `unsafe` block.
///
/// With `call`, the code starts as a call to an `extern "C"` function, which takes 13 bytes. With
/// `anyreg` it starts as no-ops, and the compiler picks any registers for arguments and result. That
/// result has no meaning until the point is patched. Values are as for [`stackmap!`].
///
/// ```ignore
/// let area = unsafe { patchpoint!(id: 1, bytes: 16, call: look_up(shape), live: [sum]) };
/// let next = unsafe { patchpoint!(id: 2, bytes: 8, anyreg: (counter)) };
/// ```
#[macro_export]
macro_rules! patchpoint {
    (
        id: $id:expr, bytes: $bytes:expr, call: $($target:ident)::+ ($($argument:expr),* $(,)?)
        $(, live: [$($live:expr),* $(,)?])? $(,)?
    ) => {{
        // Checks the target's convention and its number of arguments.
        let _: unsafe extern "C" fn($($crate::patchpoint!(@any $argument)),*) -> _ = $($target)::+;
        $crate::patchpoint!(
            @emit __stacklet_patchpoint, $id, $bytes, $($target)::+ as *const (),
            [$($argument),*], [$($($live),*)?]
        )
    }};
    (
        id: $id:expr, bytes: $bytes:expr, anyreg: ($($argument:expr),* $(,)?)
        $(, live: [$($live:expr),* $(,)?])? $(,)?
    ) => {
        $crate::patchpoint!(
            @emit __stacklet_patchpoint_anyreg, $id, $bytes, ::core::ptr::null(),
            [$($argument),*], [$($($live),*)?]
        )
    };
    (@any $argument:expr) => { _ };
    (@emit $marker:ident, $id:expr, $bytes:expr, $target:expr, [$($argument:expr),*], [$($live:expr),*]) => {
        $crate::stackmap::markers::keep_apart($crate::stackmap::markers::$marker(
            const { $id },
            const { $bytes },
            $target,
            const { <[&str]>::len(&[$(::core::stringify!($argument)),*]) as u32 },
            $($argument,)*
            $($live,)*
        ))
    };
}
