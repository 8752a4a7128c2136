//! The little of LLVM's IR that we read and write, behind safe wrappers.

mod body;
mod builder;
mod call;
mod function;
mod module;
mod types;
mod value;

use std::iter::successors;

pub use builder::Builder;
pub use call::Call;
pub use function::{Function, INTERNAL_LINKAGE, c_string};
pub use module::Module;
pub use types::{Class, Type};
pub use value::{Opcode, Value};

use crate::llvm::ffi::Handle;

/// LLVM's numbers for calling conventions.
pub mod convention {
    pub const C: u32 = 0;
    pub const COLD: u32 = 9;
    pub const GHC: u32 = 10;
    pub const HIPE: u32 = 11;
    pub const ANY_REGISTER: u32 = 13;
    pub const PRESERVE_MOST: u32 = 14;
    pub const PRESERVE_ALL: u32 = 15;
    pub const FAST_TLS: u32 = 17;
    pub const TAIL: u32 = 18;
    pub const SWIFT_TAIL: u32 = 20;
    pub const PRESERVE_NONE: u32 = 21;
    pub const SYSTEM_V: u32 = 78;
    pub const WINDOWS: u32 = 79;
    pub const INTERRUPT: u32 = 83;
}

fn non_null(handle: Handle) -> Option<Handle> {
    Some(handle).filter(|handle| !handle.is_null())
}

/// Copies a string of LLVM's.
///
/// # Safety
///
/// `get` returns the string's bytes, and writes their count.
unsafe fn text(get: impl FnOnce(&mut usize) -> *const u8) -> String {
    let mut len = 0;
    let bytes = get(&mut len);
    // SAFETY: the caller's promise.
    let bytes = (len > 0).then(|| unsafe { std::slice::from_raw_parts(bytes, len) });
    String::from_utf8_lossy(bytes.unwrap_or_default()).into_owned()
}

/// Walks one of LLVM's lists, which end in null.
///
/// # Safety
///
/// `next` takes `first` and all that it returns, for as long as the walk goes on.
unsafe fn list(first: Handle, next: unsafe fn(Handle) -> Handle) -> impl Iterator<Item = Handle> {
    successors(non_null(first), move |&item| {
        // SAFETY: the caller's promise.
        non_null(unsafe { next(item) })
    })
}
