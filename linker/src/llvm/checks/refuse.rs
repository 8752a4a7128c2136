//! What LLVM would compile without a word, and wrongly.

use anyhow::{Result, bail, ensure};

use super::arguments::Arguments;
use crate::llvm::ir::{Function, convention};

/// LLVM cuts a frame's size to 32 bits. The rest of 2 GiB is for what it spills and saves.
const LARGEST_FRAME: u64 = (2 << 30) - (64 << 10);
/// The next one is passed in r11.
const PRESERVE_NONE_ARGUMENTS: u64 = 10;

pub fn huge_frame(function: Function<'_>) -> Result<()> {
    let locals = function.entry_instructions();
    let bytes = locals
        .filter_map(|local| local.static_alloca_bytes())
        .fold(0, u64::saturating_add);
    ensure!(
        bytes <= LARGEST_FRAME,
        "{} has a frame of {bytes} bytes, and LLVM cannot check one of 2 GiB; \
         put its large variables on the heap",
        describe(function)
    );
    Ok(())
}

pub fn unsafe_convention(function: Function<'_>, is_port: bool) -> Result<()> {
    const KEEPS_SCRATCH: &str = "must keep r10 or r11, which a split loses";
    const POPS: &str = "pops its own arguments, which the return from a split does not";
    let (name, fault) = match function.convention() {
        convention::PRESERVE_MOST => ("preserve_most", KEEPS_SCRATCH),
        convention::PRESERVE_ALL => ("preserve_all", KEEPS_SCRATCH),
        convention::COLD => ("coldcc", KEEPS_SCRATCH),
        convention::ANY_REGISTER => ("anyregcc", KEEPS_SCRATCH),
        convention::FAST_TLS => ("cxx_fast_tlscc", KEEPS_SCRATCH),
        // Even with no stack arguments, these pop 8 bytes of padding.
        convention::TAIL => ("tailcc", POPS),
        convention::SWIFT_TAIL => ("swifttailcc", POPS),
        convention::GHC => ("ghccc", "takes an argument in rbp, which a split changes"),
        convention::HIPE => ("cc 11", "takes an argument in rbp, which a split changes"),
        convention::PRESERVE_NONE if Arguments::of(function).integers > PRESERVE_NONE_ARGUMENTS => {
            (
                "preserve_none",
                "takes its eleventh argument in r11, which a split loses",
            )
        }
        _ if function.has_string_attribute("no_caller_saved_registers") => {
            ("no_caller_saved_registers", KEEPS_SCRATCH)
        }
        _ => return Ok(()),
    };
    let how = match is_port {
        true => format!(
            ". For that, {}",
            stacklet_proof::lines_to_add("unchecked", &function.demangled_name())
        ),
        false => String::new(),
    };
    bail!(
        "{} cannot carry a check: its calling convention, {name}, {fault}; \
         use the C convention, or leave the function unchecked{how}",
        describe(function)
    )
}

fn describe(function: Function<'_>) -> String {
    let name = function.demangled_name();
    match function.source_line() {
        Some((file, line)) => format!("`{name}` ({file}:{line})"),
        None => format!("`{name}`"),
    }
}
