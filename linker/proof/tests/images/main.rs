//! The proof against small images from the real assembler, compilers and linker.

mod compilers;
mod damaged;
mod entries;
mod fixture;
mod limits;
mod pads;
mod refusals;
mod repairs;
