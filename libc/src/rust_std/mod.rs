//! What Rust's `std` needs beyond the C library.
//!
//! A `std` program is the real `std` for Linux, linked as a C program is. It has its own `core`,
//! allocator and panic handler, and meets the kernel only through C functions.
//!
//! Two rules differ from those of the rest of the library. A function that has no meaning here
//! fails when it is called, since `std` names it in every program, and a link error would refuse
//! them all. And no thread is ever abandoned: `std` lends one thread's frames to another, so an
//! overflow ends the program.

mod absent;
mod cleanups;
mod files;
mod mappings;
mod system;
mod threads;
mod unwind;

/// Runs before any constructor of the program.
#[used]
#[unsafe(link_section = ".preinit_array")]
static PREPARE: extern "C" fn() = {
    extern "C" fn prepare() {
        stacklet_kernel::for_libc::never_abandon_threads();
        threads::prepare();
    }
    prepare
};
