//! What only a C library or C code needs.

pub(crate) mod constructors;
pub mod hooks;
pub mod threads;
