//! Where an image keeps the limit.

use iced_x86::{Instruction, MemoryOperand, Mnemonic, OpKind, Register};

/// The limit's offset in the TCB, which the compilers fix.
const LIMIT: i64 = 0x70;

/// The address of the TCB: at the `%fs` base, or at an offset from the `%gs` base.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Tcb {
    pub segment: Register,
    pub offset: i64,
}

impl Default for Tcb {
    /// Where compilers look for it.
    fn default() -> Self {
        Self {
            segment: Register::FS,
            offset: 0,
        }
    }
}

impl Tcb {
    /// The limit, as an operand.
    pub fn limit(self) -> MemoryOperand {
        MemoryOperand {
            segment_prefix: self.segment,
            ..MemoryOperand::with_displ(self.offset.wrapping_add(LIMIT) as u64, 8)
        }
    }

    /// The offset from the TCB of the memory operand, if that is a fixed place in its segment.
    pub fn field(self, instruction: &Instruction) -> Option<i64> {
        let is_fixed = instruction.segment_prefix() == self.segment
            && instruction.memory_base() == Register::None
            && instruction.memory_index() == Register::None;
        is_fixed.then(|| (instruction.memory_displacement64() as i64).wrapping_sub(self.offset))
    }

    /// Which operand is the limit, if this is a comparison with it.
    pub fn limit_operand(self, instruction: &Instruction) -> Option<u32> {
        let is_limit = instruction.mnemonic() == Mnemonic::Cmp
            && self.field(instruction) == Some(LIMIT)
            && instruction.memory_size().size() == 8;
        is_limit.then(|| u32::from(instruction.op1_kind() == OpKind::Memory))
    }
}
