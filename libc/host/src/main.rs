//! The kernel and the C library, with C's `main` left undefined. The command builds this once, and
//! links it with every C program.

#![no_std]
#![no_main]

stacklet_kernel::main!(stacklet_libc::start);
