//! The two ways in which a thread can be abandoned.

use core::fmt;

use stacklet::Cause;

/// Why a thread ended without a result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum JoinError {
    /// It panicked. The message has gone to standard error.
    Panic,
    /// Its stack could not grow.
    #[non_exhaustive]
    Overflow {
        /// Why not.
        cause: Cause,
        /// The bytes of frames and alloca blocks that it had.
        depth: usize,
    },
}

impl fmt::Display for JoinError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Panic => f.write_str("the thread panicked"),
            Self::Overflow { cause, depth } => {
                write!(
                    f,
                    "the thread overflowed at a depth of {depth} bytes: {cause}"
                )
            }
        }
    }
}

impl core::error::Error for JoinError {}
