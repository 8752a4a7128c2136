//! Writes instructions for a known address, through `iced-x86`'s encoder.
//!
//! A branch has the displacement that its caller names, so an instruction's length never depends on its target.
//! A target must be known when it is named: write the code that a thunk branches to before the thunk.

use iced_x86::{Code, Encoder, IcedError, Instruction, MemoryOperand, Register};

use crate::Error;
use crate::image::damaged;

pub const INT3: u8 = 0xcc;
pub const NOP: u8 = 0x90;

/// The memory at `base + offset`.
pub fn at(base: Register, offset: i32) -> MemoryOperand {
    MemoryOperand::with_base_displ(base, offset.into())
}

/// The memory at `address`, reached from `rip`, so that the image may be loaded anywhere.
pub fn global(address: u64) -> MemoryOperand {
    MemoryOperand::with_base_displ(Register::RIP, address as i64)
}

pub struct Assembler {
    start: u64,
    bytes: Vec<u8>,
    encoder: Encoder,
    /// The first instruction that could not be encoded, as when its target is over 2 GiB away.
    failure: Option<IcedError>,
}

impl Assembler {
    pub fn new(start: u64) -> Self {
        Self {
            start,
            bytes: Vec::new(),
            encoder: Encoder::new(64),
            failure: None,
        }
    }

    pub fn finish(self) -> Result<Vec<u8>, Error> {
        self.failure.map_or(Ok(self.bytes), |why| Err(damaged(why)))
    }

    /// The address of the next instruction.
    pub fn here(&self) -> u64 {
        self.start.wrapping_add(self.bytes.len() as u64)
    }

    /// Pads with traps to a multiple of 16, and returns that address.
    pub fn align(&mut self) -> u64 {
        let aligned = self.bytes.len().next_multiple_of(16);
        self.bytes.resize(aligned, INT3);
        self.here()
    }

    /// Any instruction, as one of `Instruction::with*` makes it.
    pub fn emit(&mut self, instruction: Result<Instruction, IcedError>) {
        let here = self.here();
        let encoded = instruction.and_then(|instruction| self.encoder.encode(&instruction, here));
        self.bytes.extend(self.encoder.take_buffer());
        if let Err(failure) = encoded {
            self.failure.get_or_insert(failure);
        }
    }

    /// Instructions from elsewhere in the image. Their operands keep their addresses.
    pub fn copy(&mut self, instructions: &[Instruction]) {
        instructions.iter().for_each(|&moved| self.emit(Ok(moved)));
    }

    pub fn mov(&mut self, to: Register, from: Register) {
        self.emit(Instruction::with2(Code::Mov_rm64_r64, to, from));
    }

    /// Sets a 32-bit register, which clears the upper half and keeps the flags.
    pub fn set(&mut self, to: Register, value: u32) {
        self.emit(Instruction::with2(Code::Mov_r32_imm32, to, value));
    }

    pub fn load(&mut self, to: Register, from: MemoryOperand) {
        self.emit(Instruction::with2(Code::Mov_r64_rm64, to, from));
    }

    pub fn lea(&mut self, to: Register, of: MemoryOperand) {
        self.emit(Instruction::with2(Code::Lea_r64_m, to, of));
    }

    pub fn compare(&mut self, register: Register, with: Register) {
        self.emit(Instruction::with2(Code::Cmp_r64_rm64, register, with));
    }

    pub fn compare_with_memory(&mut self, register: Register, with: MemoryOperand) {
        self.emit(Instruction::with2(Code::Cmp_r64_rm64, register, with));
    }

    /// `code` is one such as [`Code::Jae_rel32_64`].
    pub fn branch(&mut self, code: Code, target: u64) {
        self.emit(Instruction::with_branch(code, target));
    }

    pub fn jump(&mut self, target: u64) {
        self.branch(Code::Jmp_rel32_64, target);
    }

    pub fn call(&mut self, target: u64) {
        self.branch(Code::Call_rel32_64, target);
    }

    pub fn ret(&mut self) {
        self.emit(Ok(Instruction::with(Code::Retnq)));
    }
}
