//! Gives the runtime's object what `boot/link.ld` gives an image of ours, by a partial link.
//!
//! The proof needs the runtime's assembly in one piece between two symbols, and room for thunks in
//! memory that is executable. A section of our own could land where the kernel does not map it, or
//! not as code. An input section that is named like any other code goes where all code goes.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use object::Object;
use stacklet_proof::{FORMAT, Kernel, PORT, RECORD_BYTES};

use super::linker::Linker;

/// GNU ld collects the records as garbage, unless it is asked for a symbol among them.
pub const RECORDS: &str = "__stacklet_records_start";
/// Room for gcc's interrupt handlers, one for each vector, and for names that several functions have.
const SPARE_RECORDS: usize = 512;

/// Scripts for C often know no names but these.
const PLAIN_DATA: &str = "
    .rodata 0 : { *(.rodata .rodata.*) }
    .data 0 : { *(.data .data.*) }
    .bss 0 : { *(.bss .bss.*) }";

pub fn add(
    linker: &Linker,
    runtime: &Path,
    is_c: bool,
    thunk_bytes: u64,
    kernel: &Kernel,
    output: &Path,
) -> Result<()> {
    let (name, other_code, data) = match is_c {
        true => (".text", "*(.text .text.*)", PLAIN_DATA),
        false => (".text.stacklet", "", ""),
    };
    let record_bytes =
        RECORD_BYTES * (SPARE_RECORDS + kernel.handlers.len() + 2 * kernel.entries.len());
    let (format, version) = FORMAT;
    let script = output.with_extension("ld");
    fs::write(
        &script,
        format!(
            "{format} = {version};
         {PORT} = 1;
         SECTIONS {{
             {name} 0 : {{
                 __stacklet_text_start = .;
                 *(.text.stacklet .text.stacklet.*)
                 __stacklet_text_end = .;
                 . = ALIGN(16);
                 __stacklet_thunks_start = .;
                 . += {thunk_bytes};
                 __stacklet_thunks_end = .;
                 {other_code}
             }} =0xcccccccc
             {data}
             .stacklet.proof 0 (INFO) : {{ {RECORDS} = .; *(.stacklet.proof) . += {record_bytes}; }}
             /DISCARD/ : {{ *(.stacklet.thunks .stacklet.unwind) }}
         }}"
        ),
    )?;
    linker.run([
        "-r".as_ref(),
        "-T".as_ref(),
        &*script,
        "-o".as_ref(),
        output,
        runtime,
    ])?;
    Ok(())
}

/// A script may discard all that it does not name.
pub fn require_records(image: &[u8]) -> Result<()> {
    let image = object::File::parse(image).context("the linker has made no ELF file")?;
    image.section_by_name(".stacklet.proof").map(drop).context(
        "the linker script discards what the proof reads. Add this to it, before /DISCARD/:
    .stacklet.proof 0 : { *(.stacklet.proof) }",
    )
}
