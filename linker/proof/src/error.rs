//! Why an image was not repaired or not accepted.

use std::fmt;

use crate::report::Chain;

const CALL_BOOT: &str = "
    assembly: call stacklet_boot
    Rust: unsafe { stacklet_port::boot() };
    C: stacklet_boot();";

/// A failure of [`repair`](crate::repair) or [`check`](crate::check).
#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// The bytes are not an image that the proof can read. The text says why.
    Unreadable(String),
    /// The image must be linked again, with at least so many bytes in `.stacklet.thunks`.
    NeedsThunkBytes(u64),
    /// Nothing gives the CPU a TCB before the first check. This is the name of the entry.
    NeverBoots(String),
    /// A load of a selector clears the TCB's base, and a check follows.
    LosesTcb {
        /// The function with the load.
        loader: String,
        /// The one that goes on to a check: the same, or a caller.
        caller: String,
    },
    /// Some code can run off its stack.
    Refused(Refusal),
}

impl Error {
    pub(crate) fn unreadable(cause: impl fmt::Display) -> Self {
        Self::Unreadable(cause.to_string())
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unreadable(cause) => {
                write!(
                    f,
                    "{cause}; use an ELF as `stacklet build` or `stacklet-ld` leaves it"
                )
            }
            Self::NeedsThunkBytes(bytes) => {
                write!(f, "link again with {bytes} bytes in .stacklet.thunks")
            }
            Self::NeverBoots(entry) => write!(
                f,
                "the first check would find no limit to read, as the entry `{entry}` has no check \
                 of its own and nothing calls `stacklet_boot`. Before the first call of compiled \
                 code, in 64-bit mode and with a stack, add this:{CALL_BOOT}"
            ),
            Self::LosesTcb { loader, caller } => write!(
                f,
                "`{loader}` loads a selector into the TCB's segment register, which clears its base, \
                 and the next check in `{caller}` would find no limit to read. Leave that register \
                 alone. Or, if the CPU has not started yet, add this to `{caller}`, \
                 right after the load or the call that makes it:{CALL_BOOT}"
            ),
            Self::Refused(refusal) => refusal.fmt(f),
        }
    }
}

impl std::error::Error for Error {}

/// The faults of a refused image, with function names, source lines and chains, for display.
#[derive(Debug)]
pub struct Refusal {
    pub(crate) faults: Vec<Fault>,
    /// How many more functions have faults.
    pub(crate) omitted: usize,
}

#[derive(Debug)]
pub(crate) struct Fault {
    pub what: String,
    pub chain: Chain,
    pub advice: String,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the image is refused, as its code could run off a stack")?;
        for fault in &self.faults {
            write!(f, "\n\n{}\n{}  {}", fault.what, fault.chain, fault.advice)?;
        }
        if self.omitted > 0 {
            write!(f, "\n\n{} more functions have faults.", self.omitted)?;
        }
        Ok(())
    }
}
