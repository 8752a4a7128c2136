//! Gives an object from `stacklet cc -c` the compiler's prologues back.
//!
//! Those jump to `__stacklet_cross`, which only a process has, and the analysis would not know them
//! for checks. They still clear `r11` before they load it, so the call is all that is missing.

use iced_x86::{Code, Instruction, Register};

use super::assembler::{Assembler, NOP};
use super::patch::Patches;
use crate::Error;
use crate::image::Image;

pub fn restore_calls(file: &mut [u8]) -> Result<(), Error> {
    let image = Image::parse(file)?;
    let Some(cross) = image.runtime.cross else {
        return Ok(());
    };
    let crosses = |[load, jump]: &&[Instruction; 2]| {
        (load.code(), load.op0_register()) == (Code::Lea_r64_m, Register::R11)
            && (jump.code(), jump.near_branch_target()) == (Code::Jmp_rel32_64, cross)
    };
    let mut patches = Patches::default();
    for function in &image.functions {
        let instructions = image.instructions_of(function.range.start);
        for [load, jump] in instructions.array_windows().filter(crosses) {
            let mut call = Assembler::new(jump.ip());
            call.call(image.runtime.morestack);
            patches.write(load.ip(), &vec![NOP; load.len()]);
            patches.write(jump.ip(), &call.finish()?);
        }
    }
    patches.locate(&image)?.apply(file);
    Ok(())
}
