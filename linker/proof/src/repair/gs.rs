//! Moves the TCB to `%gs`, for an image that asks for that.
//!
//! Compilers can only check against `%fs:0x70`, and the runtime is written in the same way. Each such
//! instruction has a prefix and four bytes of offset, and both can be changed in place.

use std::ops::RangeInclusive;

use iced_x86::Register;

use super::assembler::Assembler;
use super::patch::Patches;
use crate::Error;
use crate::image::{Image, damaged};
use crate::tcb::Tcb;

/// The `Stack` and the limit. Below them `%fs` stays the compiler's, for its canary and variables.
const RUNTIME_FIELDS: RangeInclusive<i64> = 0x30..=0x70;
/// The platform's words, which only assembly reaches in this way.
const PLATFORM_FIELDS: RangeInclusive<i64> = 0x08..=0x20;

pub fn move_tcb(file: &mut [u8]) -> Result<(), Error> {
    let image = Image::parse(file)?;
    let tcb = image.runtime.tcb;
    if tcb.segment == Register::FS {
        return Ok(());
    }
    let mut patches = Patches::default();
    for function in &image.functions {
        let is_assembly = image.runtime.text.contains(&function.range.start);
        let is_ours = |field: &i64| {
            RUNTIME_FIELDS.contains(field) || (is_assembly && PLATFORM_FIELDS.contains(field))
        };
        for mut instruction in image.instructions_of(function.range.start) {
            let Some(field) = Tcb::default().field(&instruction).filter(is_ours) else {
                continue;
            };
            let (address, length) = (instruction.ip(), instruction.len());
            instruction.set_segment_prefix(tcb.segment);
            instruction.set_memory_displacement64((tcb.offset + field) as u64);
            let mut code = Assembler::new(address);
            code.copy(&[instruction]);
            let bytes = code.finish()?;
            if bytes.len() != length {
                return Err(damaged(format!("an odd use of %fs at {address:#x}")));
            }
            patches.write(address, &bytes);
        }
    }
    patches.locate(&image)?.apply(file);
    Ok(())
}
