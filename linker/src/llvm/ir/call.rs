//! Calls, whether they can unwind or not.

use super::{Function, Opcode, Type, Value, non_null, text};
use crate::llvm::ffi::*;

/// A call or an invoke.
#[derive(Clone, Copy)]
pub struct Call<'m>(Value<'m>);

impl<'m> Call<'m> {
    pub fn of(value: Value<'m>) -> Option<Self> {
        (value.is(Opcode::Call) || value.is(Opcode::Invoke)).then_some(Self(value))
    }

    pub fn value(self) -> Value<'m> {
        self.0
    }

    pub fn caller(self) -> Function<'m> {
        // SAFETY: an instruction is in a block of one of the module's functions.
        unsafe {
            let block = LLVMGetInstructionParent(self.0.handle);
            Function::new(self.0.module, LLVMGetBasicBlockParent(block))
        }
    }

    /// `None` for a call through a pointer, and for inline assembly.
    pub fn callee(self) -> Option<Function<'m>> {
        // SAFETY: it is a call, and only a function is taken for one.
        unsafe {
            non_null(LLVMIsAFunction(LLVMGetCalledValue(self.0.handle)))
                .map(|callee| Function::new(self.0.module, callee))
        }
    }

    /// Its text, if it is inline assembly.
    pub fn assembly(self) -> Option<String> {
        // SAFETY: it is a call, and only assembly is asked for its text.
        unsafe {
            let assembly = non_null(LLVMIsAInlineAsm(LLVMGetCalledValue(self.0.handle)))?;
            Some(text(|len| LLVMGetInlineAsmAsmString(assembly, len)))
        }
    }

    pub fn arguments(self) -> Vec<Value<'m>> {
        let mut operands = self.0.operands();
        // SAFETY: it is a call.
        operands.truncate(unsafe { LLVMGetNumArgOperands(self.0.handle) } as usize);
        operands
    }

    pub fn convention(self) -> u32 {
        // SAFETY: it is a call.
        unsafe { LLVMGetInstructionCallConv(self.0.handle) }
    }

    /// Makes it a call of `callee` that is no tail call. Says whether the two agree in type, and
    /// it is no invoke.
    #[must_use]
    pub fn redirect(self, callee: Function<'m>, convention: u32) -> bool {
        let (module, call) = (self.0.module, self.0.handle);
        // SAFETY: the callee is a call's last operand, and the new one is checked to have its type.
        unsafe {
            let handle = LLVMGetCalledFunctionType(call);
            let agrees = Type { module, handle } == callee.signature() && self.0.is(Opcode::Call);
            if agrees {
                LLVMSetOperand(call, LLVMGetNumOperands(call) - 1, callee.handle);
                LLVMSetInstructionCallConv(call, convention);
                LLVMSetTailCall(call, 0);
            }
            agrees
        }
    }
}
