//! Split stacks for x86-64, with no ties to a kernel.
//!
//! A thread's stack is a doubly linked list of *segments*. Each *checked* function begins by
//! comparing the stack pointer with the *limit* at `%fs:0x70`. If its frame does not fit, it calls
//! `__morestack`, which runs the function on the next segment and comes back when it returns. One
//! such crossing is a *split*.
//!
//! ```text
//!          first segment            current segment              a spare
//!         +-------------+  next    +-------------+  next    +-------------+
//!    top  | header      |--------->| header      |--------->| header      |
//!         |             |<---------|             |<---------|             |
//!         +-------------+  prev    +-------------+  prev    +-------------+
//!         | frames      |          | frames      |          |             |
//!         |             |   rsp -> |.............|          |             |
//!         |             |          |             |          |             |
//!  limit  |- - - - - - -|  %fs:0x70|- - - - - - -|          |- - - - - - -|
//!         | reserve     |          | reserve     |          | reserve     |
//!   base  +-------------+          | canary      |          | canary      |
//!                                  +-------------+          +-------------+
//! ```
//!
//! Compilers let a frame of under 256 bytes hang below the limit, and small *unchecked* functions
//! and `__morestack` itself run below that. The *reserve* holds all three. The link step works out
//! its size from the finished image.
//!
//! Growth has two speeds. If the next segment is there as a *spare* and is large enough,
//! `asm/morestack.s` crosses to it in straight-line code. Otherwise it posts a request, and the
//! [`Platform`] runs `service.rs` on its *system stack*, so that no reserve has to hold an
//! allocator. A thread that would pass its *budget*, or finds no memory, overflows, and the
//! platform decides what becomes of it.
//!
//! To read the crate, start with `asm/morestack.s`, then `segment.rs`, `stack.rs` and `grow.rs`.
//! To adopt it, implement [`Platform`], name it in [`install!`], and give each thread a [`Tcb`].

#![cfg_attr(not(test), no_std)]

#[cfg(not(test))]
mod asm;
mod blocks;
#[cfg(not(test))]
mod current;
mod grow;
#[cfg(all(feature = "hosted", not(test)))]
pub mod hosted;
mod platform;
mod segment;
#[cfg(not(test))]
mod service;
mod settings;
#[cfg(not(test))]
mod splitstack;
mod stack;
pub mod stackmap;
mod statistics;
mod stress;
mod tcb;
#[cfg(test)]
mod tests;
pub mod walk;

#[cfg(not(test))]
pub use {
    asm::{is_switching, reserve, service},
    current::{ensure, remaining, set_argument_bytes, set_large_stack, usage, with_buffer},
};
pub use {
    platform::{Cause, Event, Overflow, Platform, Site},
    settings::{Settings, SettingsError},
    stack::{Stack, Usage},
    statistics::{Statistics, statistics},
    tcb::Tcb,
};

/// What [`install!`] expands to. Not for direct use.
#[doc(hidden)]
#[cfg(not(test))]
pub mod __private {
    pub use crate::service::{Request, serve};
}

/// The bytes under every limit. Host tests have no link step to work them out.
#[cfg(test)]
fn reserve() -> usize {
    352
}
