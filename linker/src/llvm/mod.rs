//! Checks and code generation, through rustc's own LLVM.

mod api;
mod checks;
mod codegen;
mod constructors;
mod crash;
mod function;
mod module;
mod stackmap;

use anyhow::{Result, ensure};

use crate::Toolchain;
use codegen::Machine;
use module::Module;

/// What made a module.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Origin {
    /// rustc: a whole program, with the kernel in it. C files may replace its C functions.
    Rust,
    /// clang with `-fsplit-stack`.
    Clang,
    /// A user's `.ll` file.
    Handwritten,
}

/// How to compile a module.
#[derive(Clone, Copy, Debug, Hash)]
pub struct CompileOptions {
    /// What made it.
    pub origin: Origin,
    /// Whether functions get checks. Only benchmarks go without.
    pub checks: bool,
}

/// Turns optimised bitcode or textual IR into an object. `name` is for messages.
pub fn compile(
    toolchain: &Toolchain,
    source: &[u8],
    name: &str,
    options: &CompileOptions,
) -> Result<Vec<u8>> {
    api::load(toolchain)?;
    let _watch = crash::Watch::start();
    let module = Module::parse(source, name)?;
    let machine = Machine::for_module(&module)?;
    machine.adopt(&module);
    if options.origin == Origin::Rust {
        let defines = |name: &str| module.definitions().iter().any(|it| it.name() == name);
        ensure!(
            !defines("main") || defines("__stacklet_main"),
            "this is a program for Linux and its `std`; one for Stacklet starts with `#![no_std]` \
             and `#![no_main]`, and names its entry with `stacklet_kernel::main!`"
        );
    } else {
        module.verify()?;
    }
    stackmap::lower(&module)?;
    constructors::lower(&module);
    checks::prepare(&module, options)?;
    machine.emit(&module)
}
