//! The stacks of a `std` program on Stacklet. The same program builds and runs on Linux, where a
//! stack is one segment that never grows.
//!
//! An overflow ends a `std` program: a stack can run out at calls where no panic would be sound. To
//! recover, a recursive function asks first, at a place of its own choosing:
//!
//! ```
//! use stacklet_stack::{TooDeep, check_depth};
//!
//! fn nesting(text: &[u8]) -> Result<usize, TooDeep> {
//!     check_depth(256 << 10)?;
//!     match text {
//!         [b'(', rest @ ..] => Ok(std::hint::black_box(nesting(rest)?) + 1),
//!         _ => Ok(0),
//!     }
//! }
//!
//! assert_eq!(nesting(b"((()))"), Ok(3));
//! assert!(nesting(&vec![b'('; 1_000_000]).is_err());
//! ```

use std::{fmt, io};

// `stacklet run`, `build` and `test` set `cfg(stacklet)`.
#[cfg_attr(stacklet, path = "stacklet.rs")]
#[cfg_attr(not(stacklet), path = "linux.rs")]
mod system;

/// Fails once the caller's stack is deeper than `soft_budget` bytes. Keep that well under the
/// thread's [budget](Settings::budget). On Linux it also fails in the last quarter of the stack.
#[inline]
pub fn check_depth(soft_budget: usize) -> Result<(), TooDeep> {
    match system::is_deeper_than(soft_budget) {
        true => Err(TooDeep),
        false => Ok(()),
    }
}

/// Like [`check_depth`], for a function that cannot return an error.
///
/// # Panics
///
/// Where `check_depth` fails. Every destructor runs, and `catch_unwind` or `join` can recover.
#[inline]
#[track_caller]
pub fn assert_depth(soft_budget: usize) {
    #[cold]
    #[track_caller]
    fn fail(soft_budget: usize) -> ! {
        panic!("{TooDeep} of {soft_budget} bytes")
    }
    if check_depth(soft_budget).is_err() {
        fail(soft_budget)
    }
}

/// The error of [`check_depth`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TooDeep;

impl fmt::Display for TooDeep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the stack is deeper than its soft budget")
    }
}

impl std::error::Error for TooDeep {}

/// Runs `f` with at least `bytes` of contiguous stack. Nothing within that room splits, which takes
/// a hot loop off a boundary. On Linux it just calls `f`.
pub fn ensure<R>(bytes: usize, f: impl FnOnce() -> R) -> R {
    let (mut f, mut result) = (Some(f), None);
    system::ensure(bytes, &mut || result = f.take().map(|f| f()));
    result.expect("the closure has run")
}

/// What the calling thread's stack has used, in bytes. It is `struct stacklet_usage`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[repr(C)]
pub struct Usage {
    /// Live frames and alloca blocks.
    pub depth: usize,
    /// How many segments have live frames.
    pub segments: usize,
    /// The segments and alloca blocks that the thread holds, spares included.
    pub held: usize,
    /// The most that those in use ever came to.
    pub peak: usize,
    /// How often the thread has crossed to another segment.
    pub splits: u64,
}

/// Measures the calling thread's stack. It visits every segment.
pub fn usage() -> Usage {
    system::usage()
}

/// How a thread's stack starts and grows, in bytes. It is `struct stacklet_settings`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[repr(C)]
pub struct Settings {
    /// Room for frames in the first segment.
    pub first_segment: usize,
    /// The smallest segment to allocate.
    pub min_segment: usize,
    /// Where segments stop getting larger. A single frame that needs more still gets it.
    pub max_segment: usize,
    /// Added to the reserve of each segment.
    pub extra_reserve: usize,
    /// The most that the segments and alloca blocks in use may come to.
    pub budget: usize,
    /// Never grow: running out of the first segment is an overflow.
    pub check_only: bool,
}

/// The settings that new threads get. On Linux they describe `std`'s fixed stack of 2 MiB.
pub fn defaults() -> Settings {
    system::defaults()
}

/// Changes the settings of the threads that are spawned from now on.
///
/// # Errors
///
/// `InvalidInput`, with the reason, if they do not agree. On Linux, `Unsupported`.
pub fn set_defaults(settings: Settings) -> io::Result<()> {
    system::set_defaults(&settings)
}
