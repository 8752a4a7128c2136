//! LLVM's stack maps, version 3: where a function keeps chosen values at chosen instructions.
//!
//! [`StackMaps`] reads a `.llvm_stackmaps` section in place. [`Point`] is one of its records in a
//! running image, with the code that may be patched there, and [`Values`] are a record's values in
//! one frame of a [walk](crate::walk).
//!
//! ```text
//! section  = table ...                         one for each object that was linked
//! table    = header  function ...  constant ...  record ...
//! record   = id  offset  location ...  live-out ...
//! ```

#[doc(hidden)]
pub mod markers;
mod parse;
mod patch;
mod point;
mod record;
mod values;

pub use parse::{Function, ParseError, StackMaps, Table};
pub use patch::{Fallback, Patch, PatchError};
pub use point::Point;
pub use record::{LiveOut, Location, Record};
pub use values::{ValueError, Values};
