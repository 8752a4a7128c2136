//! Proves that no code in a linked image can run off a segment, and repairs what would.
//!
//! Segments have no guard page between them, and compilers under-count some frames. So the proof
//! believes only the machine code. Its claim is that no thread ever uses more than the *reserve*
//! under its limit, and that no chain of unchecked calls outgrows a fixed stack.
//!
//! | Step | Module | Finds |
//! |---|---|---|
//! | 1 | `image` | the code, its symbols, and the runtime's notes on stack switches |
//! | 2 | `sweep`, `pointers`, `pads` | branch targets, jump tables, landing pads, and every pointer to code |
//! | | `entries` | which of those are for the CPU or a loader: handlers and start-up code |
//! | 3 | `flow`, `step`, `state` | for each function, a `frame`: how deep it goes, and under which check |
//! | 4 | `cost` | for each function, the deepest chain that it starts before any check |
//! | 5 | `verdict` | whether each such chain, and the `margin` for an interrupt, fits where it is called |
//!
//! [`repair`] runs steps 1 to 4 and patches the image. [`check`] starts again from the bytes.

#![forbid(unsafe_code)]

mod cost;
mod entries;
mod error;
mod flow;
mod frame;
mod graph;
mod image;
mod kernel;
mod margin;
mod pads;
mod place;
mod pointers;
mod program;
mod relative;
mod repair;
mod report;
mod source;
mod state;
mod step;
mod sweep;
mod tcb;
mod verdict;

pub use error::{Error, Refusal};
pub use kernel::{Kernel, adopt, lines_to_add, uses_vectors};
pub use report::Report;

/// A symbol that the link must define, with its value. It tells the proof which repairs the image
/// has had, since an image without it was made before landing pads and handlers were repaired.
pub const FORMAT: (&str, u64) = ("__stacklet_format", 2);

/// A symbol that `stacklet-ld` defines. Such a kernel switches stacks without records.
pub const PORT: &str = "__stacklet_is_port";
/// What the name of a handler's second symbol starts with. Its code need not show that it is one.
pub const HANDLER_ALIAS: &str = "__stacklet_handler.";
/// What a record of `.stacklet.proof` takes.
pub const RECORD_BYTES: usize = image::record::BYTES;

/// What [`repair`] may do besides making the image safe.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// Lets a direct call skip its callee's check where the caller's check already covers it.
    pub elide_checks: bool,
}

/// Patches a linked image so that its checks cover all that it does, and sets its reserve.
///
/// What cannot be repaired is left as it is, for [`check`] to refuse.
///
/// # Errors
///
/// [`Error::NeedsThunkBytes`] if the image must be linked again with more room for thunks, and
/// [`Error::Unreadable`] if it is not an image from our link. It is then unchanged.
pub fn repair(image: &mut [u8], options: &Options) -> Result<(), Error> {
    repair::repair(image, options)
}

/// Proves that no code in the image can run off its stack.
///
/// # Errors
///
/// [`Error::Refused`] if some code can, and [`Error::Unreadable`] if the bytes are not an image
/// from our link.
pub fn check(image: &[u8]) -> Result<Report, Error> {
    verdict::judge(&program::Program::analyse(image)?)
}
