//! Checks and code generation, through rustc's own LLVM.

mod api;
mod checks;
mod codegen;
mod constructors;
mod crash;
mod ffi;
mod ir;
mod stackmap;

use anyhow::Result;

use crate::{Toolchain, untested};
use codegen::Machine;
use ir::Module;

/// What made a module.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Origin {
    /// rustc: a whole program, with its `core`. C files may replace its C functions.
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
    let object = api::load(toolchain).and_then(|()| generate(source, name, options));
    untested::explain(object, toolchain.llvm_major)
}

fn generate(source: &[u8], name: &str, options: &CompileOptions) -> Result<Vec<u8>> {
    let _watch = crash::Watch::start();
    let module = Module::parse(source, name)?;
    let machine = Machine::for_module(&module)?;
    machine.adopt(&module);
    if options.origin != Origin::Rust {
        module.verify()?;
    }
    stackmap::lower(&module, &machine)?;
    constructors::lower(&module);
    checks::prepare(&module, options)?;
    machine.emit(&module)
}
