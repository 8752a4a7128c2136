//! Layer 6: whatever stops a thread against its will: an interrupt, an overflow or a CPU fault.

pub(crate) mod fatal;
pub(crate) mod handler;
pub(crate) mod interrupt;
pub(crate) mod overflow;
mod page_fault;
