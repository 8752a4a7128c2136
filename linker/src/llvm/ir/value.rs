//! Instructions, parameters and constants.

use std::ffi::c_int;
use std::hash::{Hash, Hasher};

use super::function::attribute_kind;
use super::module::Module;
use super::{Call, Type, list, non_null};
use crate::llvm::ffi::*;

const TAIL: c_int = 1;
const MUST_TAIL: c_int = 2;

/// The instructions that we tell apart, with LLVM's numbers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Opcode {
    Return = 1,
    Invoke = 5,
    Add = 8,
    Subtract = 10,
    Multiply = 12,
    ShiftLeft = 20,
    And = 23,
    Alloca = 26,
    Load = 27,
    Store = 28,
    ZeroExtend = 31,
    Phi = 44,
    Call = 45,
    Select = 46,
    LandingPad = 59,
}

impl Opcode {
    const ALL: [Self; 15] = {
        use Opcode::*;
        [
            Return, Invoke, Add, Subtract, Multiply, ShiftLeft, And, Alloca, Load, Store,
            ZeroExtend, Phi, Call, Select, LandingPad,
        ]
    };
}

/// A live value of a module.
#[derive(Clone, Copy)]
pub struct Value<'m> {
    pub(super) module: &'m Module,
    pub(super) handle: Handle,
}

impl PartialEq for Value<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.handle == other.handle
    }
}

impl Eq for Value<'_> {}

impl Hash for Value<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.handle.hash(state);
    }
}

impl<'m> Value<'m> {
    pub(super) fn other(self, handle: Handle) -> Self {
        Self { handle, ..self }
    }

    pub fn type_of(self) -> Type<'m> {
        Type {
            module: self.module,
            // SAFETY: the value is live.
            handle: unsafe { LLVMTypeOf(self.handle) },
        }
    }

    /// Its value, if it is an integer constant of up to a word.
    pub fn constant(self) -> Option<u64> {
        // SAFETY: only such a constant is asked for its value.
        unsafe {
            non_null(LLVMIsAConstantInt(self.handle))?;
            (self.type_of().bytes() <= 8).then(|| LLVMConstIntGetZExtValue(self.handle))
        }
    }

    /// Whether it is any constant: a number, null, a global's address.
    pub fn is_constant(self) -> bool {
        // SAFETY: the value is live.
        unsafe { !LLVMIsAConstant(self.handle).is_null() }
    }

    pub fn is_null(self) -> bool {
        // SAFETY: only a constant is asked.
        self.is_constant() && unsafe { LLVMIsNull(self.handle) != 0 }
    }

    pub fn is_instruction(self) -> bool {
        // SAFETY: the value is live, and LLVM gives 0 for one that is no instruction.
        unsafe { LLVMGetInstructionOpcode(self.handle) != 0 }
    }

    /// The next instruction of its block. A terminator has none.
    pub fn next(self) -> Option<Self> {
        assert!(self.is_instruction());
        // SAFETY: it is an instruction.
        non_null(unsafe { LLVMGetNextInstruction(self.handle) }).map(|next| self.other(next))
    }

    /// The instruction before which its operand `index` must be ready. For a phi, that is the end
    /// of the block which the operand comes from.
    pub fn reader_of(self, index: u32) -> Self {
        if !self.is(Opcode::Phi) {
            return self;
        }
        assert!((index as usize) < self.operands().len());
        // SAFETY: it is a phi, with a block for each operand.
        self.other(unsafe { LLVMGetBasicBlockTerminator(LLVMGetIncomingBlock(self.handle, index)) })
    }

    pub fn is_undefined(self) -> bool {
        // SAFETY: the value is live.
        unsafe { LLVMIsUndef(self.handle) != 0 }
    }

    pub fn opcode(self) -> Option<Opcode> {
        // SAFETY: the value is live, and LLVM gives 0 for one that is no instruction.
        let number = unsafe { LLVMGetInstructionOpcode(self.handle) };
        Opcode::ALL.into_iter().find(|&it| it as c_int == number)
    }

    pub fn is(self, opcode: Opcode) -> bool {
        self.opcode() == Some(opcode)
    }

    pub fn operands(self) -> Vec<Self> {
        assert!(self.is_instruction(), "only instructions have operands");
        // SAFETY: it is an instruction, with so many operands.
        unsafe {
            (0..LLVMGetNumOperands(self.handle))
                .map(|index| self.other(LLVMGetOperand(self.handle, index)))
                .collect()
        }
    }

    pub fn operand(self, index: usize) -> Self {
        self.operands()[index]
    }

    pub fn users(self) -> Vec<Self> {
        // SAFETY: the value is live, and nothing changes during the walk.
        unsafe {
            list(LLVMGetFirstUse(self.handle), LLVMGetNextUse)
                .map(|used| self.other(LLVMGetUser(used)))
                .collect()
        }
    }

    /// Whether it is a product or a shift that is promised to fit its unsigned type.
    pub fn never_wraps(self) -> bool {
        // SAFETY: these instructions have the flag.
        (self.is(Opcode::Multiply) || self.is(Opcode::ShiftLeft))
            && unsafe { LLVMGetNUW(self.handle) != 0 }
    }

    pub fn allocated_type(self) -> Type<'m> {
        assert!(self.is(Opcode::Alloca));
        Type {
            module: self.module,
            // SAFETY: it is an alloca.
            handle: unsafe { LLVMGetAllocatedType(self.handle) },
        }
    }

    pub fn alignment(self) -> u64 {
        assert!(self.is(Opcode::Alloca));
        // SAFETY: it is an alloca.
        unsafe { LLVMGetAlignment(self.handle).into() }
    }

    /// Its size, if it is an alloca that is part of the fixed frame.
    pub fn static_alloca_bytes(self) -> Option<u64> {
        // SAFETY: an alloca is in a block.
        let is_at_entry = self.is(Opcode::Alloca)
            && unsafe { LLVMGetPreviousBasicBlock(LLVMGetInstructionParent(self.handle)) }
                .is_null();
        let count = is_at_entry.then(|| self.operand(0).constant())??;
        Some(count.saturating_mul(self.allocated_type().bytes()))
    }

    pub fn is_dynamic_alloca(self) -> bool {
        self.is(Opcode::Alloca) && self.static_alloca_bytes().is_none()
    }

    /// Whether it calls an intrinsic of this `family`: a name, up to one of its dots.
    pub fn calls(self, family: &str) -> bool {
        let call = Call::of(self).filter(|_| self.is(Opcode::Call));
        let name = call.and_then(Call::callee).map(|callee| callee.name());
        name.is_some_and(|name| {
            (name.strip_prefix(family)).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
        })
    }

    fn tail_call_kind(self) -> Option<c_int> {
        // SAFETY: it is a call.
        (self.is(Opcode::Call)).then(|| unsafe { LLVMGetTailCallKind(self.handle) })
    }

    /// Whether it is a call that may reuse its caller's frame.
    pub fn is_tail_call(self) -> bool {
        matches!(self.tail_call_kind(), Some(TAIL | MUST_TAIL))
    }

    pub fn must_be_tail_call(self) -> bool {
        self.tail_call_kind() == Some(MUST_TAIL)
    }

    /// Whether it is a call that copies an argument out of memory.
    pub fn passes_by_value(self) -> bool {
        let kind = attribute_kind("byval");
        // SAFETY: it is a call, whose arguments have the attribute indices from 1 on.
        self.is(Opcode::Call)
            && unsafe {
                (1..=LLVMGetNumArgOperands(self.handle))
                    .any(|index| !LLVMGetCallSiteEnumAttribute(self.handle, index, kind).is_null())
            }
    }

    /// The instructions that can run right after this one.
    pub fn followers(self) -> Vec<Self> {
        if let Some(next) = self.next() {
            return vec![next];
        }
        // SAFETY: the last instruction of a block is a terminator.
        unsafe {
            (0..LLVMGetNumSuccessors(self.handle))
                .map(|index| LLVMGetFirstInstruction(LLVMGetSuccessor(self.handle, index)))
                .map(|first| self.other(first))
                .collect()
        }
    }

    /// If this instruction only jumps, the first one at its target that is no phi.
    pub fn jumps_to(self) -> Option<Self> {
        // SAFETY: it is an instruction. The only terminator whose one operand is a block is `br`.
        unsafe {
            let is_jump = LLVMGetNextInstruction(self.handle).is_null()
                && LLVMGetNumOperands(self.handle) == 1;
            let first = self.followers().pop().filter(|_| is_jump)?;
            list(first.handle, LLVMGetNextInstruction)
                .map(|handle| self.other(handle))
                .find(|instruction| !instruction.is(Opcode::Phi))
        }
    }

    /// # Safety
    ///
    /// It is an instruction with such an operand, of the same type as `new`.
    pub unsafe fn set_operand(self, index: u32, new: Self) {
        // SAFETY: the caller's promise.
        unsafe { LLVMSetOperand(self.handle, index, new.handle) }
    }

    /// # Safety
    ///
    /// It is an instruction that nothing uses, and no copy of this value is used again.
    pub unsafe fn delete(self) {
        // SAFETY: the caller's promise.
        unsafe { LLVMInstructionEraseFromParent(self.handle) }
    }

    /// # Safety
    ///
    /// `new` has the same type, and is ready wherever this value is used.
    pub unsafe fn replace_uses_with(self, new: Self) {
        // SAFETY: the caller's promise.
        unsafe { LLVMReplaceAllUsesWith(self.handle, new.handle) }
    }

    /// # Safety
    ///
    /// It is an instruction of the same type as `new`, and no copy of this value is used again.
    pub unsafe fn replace_with(self, new: Self) {
        // SAFETY: the caller's promise.
        unsafe {
            self.replace_uses_with(new);
            self.delete();
        }
    }
}
