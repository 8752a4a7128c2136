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

use crate::{Rustc, Toolchain, untested};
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
    let loaded = api::load(&toolchain.llvm, toolchain.llvm_major);
    let object = loaded.and_then(|()| generate(source, name, options, None));
    untested::explain(object, toolchain.llvm_major)
}

/// How to compile a module of a kernel that is not ours. It keeps its code model and its sections.
#[derive(Clone, Copy)]
pub(crate) struct Port<'a> {
    /// The functions to leave without a check, by symbol or by Rust path.
    pub unchecked: &'a [String],
    /// Use no vector register, whatever the module says.
    pub soft_float: bool,
}

pub(crate) fn compile_for_port(
    rustc: &Rustc,
    source: &[u8],
    name: &str,
    origin: Origin,
    port: Port<'_>,
) -> Result<Vec<u8>> {
    let (major, options) = (
        rustc.llvm_major()?,
        CompileOptions {
            origin,
            checks: true,
        },
    );
    let loaded = api::load(&rustc.llvm()?, major);
    untested::explain(
        loaded.and_then(|()| generate(source, name, &options, Some(port))),
        major,
    )
}

fn generate(
    source: &[u8],
    name: &str,
    options: &CompileOptions,
    port: Option<Port<'_>>,
) -> Result<Vec<u8>> {
    let _watch = crash::Watch::start();
    let module = Module::parse(source, name)?;
    let machine = match port {
        Some(_) => Machine::as_module_says(&module)?,
        None => Machine::for_our_image(&module)?,
    };
    if port.is_some() && !module.triple().contains("linux") {
        // The triple that we put in its place would look for the canary in the TCB.
        module.default_flag("stack-protector-guard", "global");
    }
    machine.adopt(&module);
    if options.origin != Origin::Rust {
        module.verify()?;
    }
    stackmap::lower(&module, &machine)?;
    constructors::lower(&module);
    checks::prepare(&module, options, port)?;
    machine.emit(&module)
}
