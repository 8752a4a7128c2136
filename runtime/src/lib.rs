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
//!   base  +-------------+          | tripwire    |          | tripwire    |
//!                                  +-------------+          +-------------+
//! ```
//!
//! Compilers let a frame of under 256 bytes hang below the limit, and small *unchecked* functions
//! and `__morestack` itself run below that. The *reserve* holds all three. The link step works out
//! its size from the finished image. Under it lies a *tripwire*: a pattern that shows afterwards if
//! code has written past the reserve.
//!
//! Growth has two speeds. If the next segment is there as a *spare* and is large enough,
//! `asm/morestack.s` crosses to it in straight-line code. Otherwise it posts a request, and the
//! [`Platform`] runs `service.rs` on its *system stack*, so that no reserve has to hold an
//! allocator. A thread that would pass its *budget*, or finds no memory, overflows, and the
//! platform decides what becomes of it.
//!
//! If each return freed its segment, a loop that calls across a boundary would allocate and free on
//! every turn. That is the *hot split*, and it is why a segment that has been left stays as a spare.
//!
//! The files at the top level and in `asm/` are the mechanism. Read `asm/morestack.s` first, then
//! `segment.rs`, `stack.rs`, `asm/service.s` and `grow.rs`. The other folders build on it, and it
//! reads without them:
//!
//! | Folder | Adds |
//! |---|---|
//! | `walk/` | walking a stack, frame by frame |
//! | `stackmap/` | LLVM's stack maps and patch points |
//! | `libgcc/` | libgcc's `__splitstack_*` functions |
//! | `hosted/` | what a process needs in place of a TCB of its own |
//!
//! To adopt it, implement [`Platform`], name it in [`install!`], and give each thread a [`Tcb`].

#![cfg_attr(not(test), no_std)]

// The mechanism. Host tests leave out what needs the assembly.
#[cfg(not(test))]
mod asm;
mod blocks;
#[cfg(not(test))]
mod callback;
#[cfg(not(test))]
mod current;
mod grow;
mod guarded;
mod platform;
mod segment;
#[cfg(not(test))]
mod service;
mod settings;
mod stack;
mod statistics;
mod stress;
mod tcb;

// What builds on it.
#[cfg(all(feature = "hosted", not(test)))]
pub mod hosted;
#[cfg(not(test))]
mod libgcc;
pub mod stackmap;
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

/// What [`install!`] expands to, and what Stacklet's own crates share. Not for other use.
#[doc(hidden)]
#[cfg(not(test))]
pub mod __private {
    pub use crate::callback::{Callback, call_back, hand_over};
    #[cfg(feature = "hosted")]
    pub use crate::hosted::serve;
    pub use crate::service::Request;
    #[cfg(not(feature = "hosted"))]
    pub use crate::service::serve;
}

#[cfg(not(test))]
use asm::{guarded_reserve, guarded_slack};
#[cfg(test)]
use tests::{guarded_reserve, guarded_slack};

/// The bytes under every limit. Host tests have no link step to work them out.
#[cfg(test)]
fn reserve() -> usize {
    352
}
