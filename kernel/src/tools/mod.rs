//! Layer 8: what looks into the kernel from above. The layers below work without it, and tell it of
//! events only through `upcalls::tools`.

pub mod debug;
pub(crate) mod libc;
pub(crate) mod statistics;
pub(crate) mod trace;

/// Sends the command what has been recorded.
pub(crate) fn send_records() {
    trace::send();
    statistics::send();
}
