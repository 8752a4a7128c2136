//! The C library of Stacklet programs, over the kernel's public API.
//!
//! Programs are compiled against the host's glibc headers, so every type here has glibc's x86-64
//! layout, and the functions include those that the headers and optimisers turn calls into. What
//! is not here is a link error: no function only pretends.
//!
//! A thread can be abandoned at any checked call. So shared state is behind a `Lock`, which the
//! kernel releases for a holder that is gone, and is valid wherever a call is made.
//!
//! # Safety
//!
//! Nearly every function here is one operation on a C caller's pointers, and its contract is the
//! one that ISO C or POSIX gives it. That contract is the reason for the whole body of an
//! `unsafe fn`, which is why those have no `unsafe` blocks.

#![no_std]
#![allow(unsafe_op_in_unsafe_fn)]

extern crate alloc;

#[macro_use]
mod entry;

mod ctype;
mod environment;
mod err;
mod errno;
mod fortify;
mod getopt;
mod jump;
mod local;
mod lock;
mod malloc;
mod math;
mod printf;
mod process;
mod pthread;
mod random;
mod resource;
mod scan;
mod signal;
mod sort;
mod stack;
mod stackmap;
mod stdio;
mod string;
mod time;

pub use process::start;
