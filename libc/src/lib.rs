//! The C library of Stacklet programs, over the kernel's public API.
//!
//! Programs are compiled against the host's glibc headers, so every type here has glibc's x86-64
//! layout, and the functions include those that the headers and optimisers turn calls into. What
//! is not here is a link error: no function only pretends.
//!
//! A thread can be abandoned at any checked call. So shared state is behind a `Lock`, which the
//! kernel releases for a holder that is gone, and is valid wherever a call is made.
//!
//! The modules below stand in the order in which to read them: each uses only those of the groups
//! before its own.
//!
//! # Safety
//!
//! Nearly every function here is one operation on a C caller's pointers, and its contract is the
//! one that ISO C or POSIX gives it. That contract is the reason for the whole body of an
//! `unsafe fn`, which is why those have no `unsafe` blocks.

#![no_std]
#![allow(unsafe_op_in_unsafe_fn)]

extern crate alloc;

// Tools that need nothing but the kernel.
mod bounded;
#[macro_use]
mod entry;
mod fenv;
mod local;
mod lock;

// C's strings.
mod string;

// Classes of characters, and errors.
mod ctype;
mod errno;

// What needs no heap.
mod cursor;
mod entropy;
mod math;
mod random;
mod signal;
mod sort;
mod time;

// The end of a program, which the heap needs when it finds itself damaged.
mod process;

// The heap, and jumps.
mod jump;
mod malloc;

// What keeps state on the heap: variables, threads and files.
mod environment;
#[cfg(feature = "rust-std")]
mod futex;
mod pthread;
mod stdio;

// Formats, and what builds on threads.
mod printf;
mod resource;
mod scan;
mod stack;
mod stackmap;
mod system_call;
mod threads;

// What prints, and the call of `main`.
mod err;
mod fortify;
mod getopt;
mod start;
mod ubsan;

// What Rust's `std` needs besides.
#[cfg(feature = "rust-std")]
mod rust_std;

pub use start::start;
