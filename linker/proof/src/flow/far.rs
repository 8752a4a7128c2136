//! `retfq`, `iretq` and `sysretq` where they are no return, but a jump to another segment or ring.

use iced_x86::{Instruction, Mnemonic};

use super::Flow;
use crate::place::{Origin, Place};
use crate::state::{State, Value};

/// What `iretq` pops, and where in that the stack pointer lies.
const INTERRUPT_FRAME: i64 = 40;
const SAVED_SP: i64 = 24;
/// What `retfq` pops: an address and a selector.
const FAR_FRAME: i64 = 16;

impl Flow<'_> {
    /// Follows a far return through a frame that the function has made itself. Says whether it is one.
    pub(super) fn return_far(&mut self, instruction: &Instruction, state: &mut State) -> bool {
        let sp = state.sp;
        let after = match instruction.mnemonic() {
            // The selector has been slipped under the function's own return address.
            Mnemonic::Retf if sp == Place::ENTRY.offset(8 - FAR_FRAME) => return true,
            Mnemonic::Retf if sp.most <= -FAR_FRAME => Value::Stack(sp.offset(FAR_FRAME)),
            Mnemonic::Iretq if sp.most <= -INTERRUPT_FRAME => state.load(sp.offset(SAVED_SP)),
            Mnemonic::Iretq if state.has_switched || sp.origin != Origin::Entry => Value::Unknown,
            Mnemonic::Sysret | Mnemonic::Sysretq => Value::Unknown,
            _ => return false,
        };
        match (state.load(sp), after) {
            (Value::Constant(to), Value::Stack(after))
                if self.code.image.code_section(to).is_some() =>
            {
                state.sp = after;
                self.jump(instruction, state, to);
            }
            _ => self.frame.foreign_exit = Some(instruction.ip()),
        }
        true
    }
}
