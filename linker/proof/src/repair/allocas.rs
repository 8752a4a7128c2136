//! Repairs of an alloca's comparison, which would pass a size that wraps around the address space.

use iced_x86::{Code, Instruction, MemoryOperand, Register};

use super::assembler::Assembler;
use super::thunks::Guard;
use super::{Plan, immediate};

/// The length of the four instructions with which gcc rounds a size and takes it from `rsp`.
const GCC_REQUEST_BYTES: u64 = 14;

impl Plan<'_> {
    /// Makes the comparison at `compare` strict, and has it keep `margin` bytes above the limit.
    pub(super) fn guard_alloca(&mut self, compare: u64, margin: i64) -> Option<()> {
        let guard = Guard::read(self.program.image(), compare)?;
        if margin == 0 && !self.has_foreign_stacks && self.guard_in_place(&guard).is_some() {
            return Some(());
        }
        let is_own_stack = self.program.image().runtime.is_own_stack;
        let is_own_stack = is_own_stack.filter(|_| self.has_foreign_stacks);
        let thunk = self
            .thunks
            .alloca_guard(&guard, immediate(margin)?, is_own_stack);
        self.patches
            .displace(compare..guard.compare.next_ip(), thunk)
    }

    /// A thunk adds three instructions to every alloca. gcc's usual code can be made strict in the
    /// same bytes, with none added:
    ///
    /// ```text
    ///     shr size, 4             and size, -16
    ///     shl size, 4             lea new, [rsp + 0]
    ///     mov new, rsp            sub new, size
    ///     sub new, size           jb fail
    ///     cmp new, fs:[0x70]      cmp new, fs:[0x70]
    /// ```
    fn guard_in_place(&mut self, guard: &Guard) -> Option<()> {
        let (program, compare) = (self.program, guard.compare.ip());
        let (start, new) = (compare.checked_sub(GCC_REQUEST_BYTES)?, guard.register());
        let function = program.image().instructions_of(compare);
        let first = function.iter().position(|it| it.ip() == start)?;
        let found = function.get(first..first + 4)?;
        let size = found[0].op0_register();
        let usual = [
            Instruction::with2(Code::Shr_rm64_imm8, size, 4).ok()?,
            Instruction::with2(Code::Shl_rm64_imm8, size, 4).ok()?,
            Instruction::with2(Code::Mov_rm64_r64, new, Register::RSP).ok()?,
            Instruction::with2(Code::Sub_rm64_r64, new, size).ok()?,
        ];
        // The instructions move, so no jump may land among them.
        if found != usual || !guard.between.is_empty() || program.code.next_block(start) <= compare
        {
            return None;
        }
        let mut code = Assembler::new(start);
        code.emit(Instruction::with2(Code::And_rm64_imm8, size, -16));
        code.lea(
            new,
            MemoryOperand::with_base_displ_size(Register::RSP, 0, 1),
        );
        code.copy(&found[3..]);
        code.branch(Code::Jb_rel8_64, guard.fail);
        let bytes = code.finish().ok()?;
        (bytes.len() as u64 == GCC_REQUEST_BYTES).then(|| self.patches.write(start, &bytes))
    }
}
