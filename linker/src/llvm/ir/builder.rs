//! Adds instructions to a function.

use std::ffi::{c_char, c_int, c_uint};
use std::ptr::null;

use super::function::Function;
use super::module::Module;
use super::{Opcode, Type, Value};
use crate::llvm::ffi::*;

const UNNAMED: *const c_char = c"".as_ptr();
const ATT_SYNTAX: c_int = 0;

/// A place in a function. Operands must be of that function, and of the types that their names
/// suggest.
pub struct Builder<'m> {
    pub module: &'m Module,
    handle: Handle,
}

impl<'m> Builder<'m> {
    fn new(module: &'m Module) -> Self {
        // SAFETY: the context is live, and `drop` frees the builder.
        let handle = unsafe { LLVMCreateBuilderInContext(module.context) };
        Self { module, handle }
    }

    /// What is built here has the source line of `instruction`.
    pub fn before(instruction: Value<'m>) -> Self {
        let builder = Self::new(instruction.module);
        // SAFETY: both are live.
        unsafe { LLVMPositionBuilderBefore(builder.handle, instruction.handle) };
        builder
    }

    /// `instruction` does not end its block.
    pub fn after(instruction: Value<'m>) -> Self {
        Self::before(instruction.followers()[0])
    }

    pub fn at_start(function: Function<'m>) -> Self {
        let first = function.entry_instructions().next();
        Self::before(first.expect("no block is empty"))
    }

    /// Starts the first block of a function that has none.
    pub fn new_code(function: Function<'m>) -> Self {
        let builder = Self::new(function.module);
        // SAFETY: the function is live, and takes the block.
        unsafe {
            let context = function.module.context;
            let block = LLVMAppendBasicBlockInContext(context, function.handle, UNNAMED);
            LLVMPositionBuilderAtEnd(builder.handle, block);
        }
        builder
    }

    fn value(&self, handle: Handle) -> Value<'m> {
        let module = self.module;
        Value { module, handle }
    }

    pub fn word(&self, number: u64) -> Value<'m> {
        // SAFETY: the type is an integer.
        self.value(unsafe { LLVMConstInt(Type::word(self.module).handle, number, 0) })
    }

    pub fn half_word(&self, number: u32) -> Value<'m> {
        // SAFETY: the type is an integer.
        self.value(unsafe { LLVMConstInt(Type::integer(self.module, 32).handle, number.into(), 0) })
    }

    pub fn operation(&self, opcode: Opcode, a: Value<'m>, b: Value<'m>) -> Value<'m> {
        // SAFETY: the builder and the operands are live.
        self.value(unsafe { LLVMBuildBinOp(self.handle, opcode as _, a.handle, b.handle, UNNAMED) })
    }

    /// An unsigned integer as a word.
    pub fn widen(&self, integer: Value<'m>) -> Value<'m> {
        let word = Type::word(self.module).handle;
        // SAFETY: the builder and the operand are live.
        self.value(unsafe { LLVMBuildIntCast2(self.handle, integer.handle, word, 0, UNNAMED) })
    }

    pub fn address(&self, pointer: Value<'m>) -> Value<'m> {
        let word = Type::word(self.module).handle;
        // SAFETY: the builder and the operand are live.
        self.value(unsafe { LLVMBuildPtrToInt(self.handle, pointer.handle, word, UNNAMED) })
    }

    pub fn pointer(&self, address: Value<'m>) -> Value<'m> {
        let pointer = Type::pointer(self.module).handle;
        // SAFETY: the builder and the operand are live.
        self.value(unsafe { LLVMBuildIntToPtr(self.handle, address.handle, pointer, UNNAMED) })
    }

    pub fn offset(&self, pointer: Value<'m>, bytes: u64) -> Value<'m> {
        let (byte, index) = (
            Type::integer(self.module, 8).handle,
            self.word(bytes).handle,
        );
        // SAFETY: the builder and the operands are live.
        self.value(unsafe { LLVMBuildGEP2(self.handle, byte, pointer.handle, &index, 1, UNNAMED) })
    }

    pub fn alloca(&self, bytes: Value<'m>, alignment: u64) -> Value<'m> {
        let byte = Type::integer(self.module, 8).handle;
        // SAFETY: the builder and the operand are live.
        self.value(unsafe {
            let alloca = LLVMBuildArrayAlloca(self.handle, byte, bytes.handle, UNNAMED);
            LLVMSetAlignment(alloca, alignment as c_uint);
            alloca
        })
    }

    /// Room in the frame for one value of this type.
    pub fn variable(&self, of: Type<'m>) -> Value<'m> {
        // SAFETY: the builder and the type are live.
        self.value(unsafe { LLVMBuildAlloca(self.handle, of.handle, UNNAMED) })
    }

    pub fn load(&self, of: Type<'m>, pointer: Value<'m>) -> Value<'m> {
        // SAFETY: the builder and the operand are live.
        self.value(unsafe { LLVMBuildLoad2(self.handle, of.handle, pointer.handle, UNNAMED) })
    }

    pub fn load_word(&self, pointer: Value<'m>) -> Value<'m> {
        self.load(Type::word(self.module), pointer)
    }

    pub fn store(&self, value: Value<'m>, pointer: Value<'m>) {
        // SAFETY: the builder and the operands are live.
        unsafe { LLVMBuildStore(self.handle, value.handle, pointer.handle) };
    }

    /// A call that passes its arguments as `callee` takes them.
    pub fn call(&self, callee: Function<'m>, arguments: &[Value<'m>]) -> Value<'m> {
        // SAFETY: the callee is live, and so are its attributes, of which 0 has the result's.
        unsafe {
            let signature = LLVMGlobalGetValueType(callee.handle);
            let call = self.call_value(signature, callee.handle, arguments);
            LLVMSetInstructionCallConv(call.handle, callee.convention());
            for index in 0..=arguments.len() as c_uint {
                for attribute in callee.attributes_at(index) {
                    LLVMAddCallSiteAttribute(call.handle, index, attribute);
                }
            }
            call
        }
    }

    /// # Safety
    ///
    /// `callee` is a live value that can be called with `signature`.
    unsafe fn call_value(
        &self,
        signature: Handle,
        callee: Handle,
        with: &[Value<'m>],
    ) -> Value<'m> {
        let arguments: Vec<Handle> = with.iter().map(|argument| argument.handle).collect();
        let (first, count) = (arguments.as_ptr(), arguments.len() as c_uint);
        // SAFETY: the caller's promise.
        self.value(unsafe { LLVMBuildCall2(self.handle, signature, callee, first, count, UNNAMED) })
    }

    pub fn word_intrinsic(&self, name: &str, arguments: &[Value<'m>]) -> Value<'m> {
        self.intrinsic(name, Type::word(self.module), arguments)
    }

    pub fn pointer_intrinsic(&self, name: &str, arguments: &[Value<'m>]) -> Value<'m> {
        self.intrinsic(name, Type::pointer(self.module), arguments)
    }

    fn intrinsic(&self, name: &str, overload: Type<'m>, arguments: &[Value<'m>]) -> Value<'m> {
        self.call(
            Function::intrinsic(self.module, name, &[overload]),
            arguments,
        )
    }

    /// Inline assembly in AT&T syntax, which is never moved or dropped.
    pub fn assembly(
        &self,
        result: Type<'m>,
        code: &str,
        constraints: &str,
        inputs: &[Value<'m>],
    ) -> Value<'m> {
        let types = Vec::from_iter(inputs.iter().map(|input| input.type_of()));
        let signature = result.returned_for(&types, false);
        let assembly = inline_assembly(signature, code, constraints);
        // SAFETY: the signature is made from the inputs.
        unsafe { self.call_value(signature.handle, assembly, inputs) }
    }

    /// A copy that LLVM cannot see through and that costs no instruction, if `value` fits a register.
    pub fn opaque_copy(&self, value: Value<'m>) -> Option<Value<'m>> {
        let register = value.type_of().register_constraint()?;
        Some(self.assembly(value.type_of(), "", &format!("={register},0"), &[value]))
    }

    /// Ends the block with `asm goto("" :::: next)`, and goes on in a new block, `next`.
    pub fn jump_opaquely(&self, function: Function<'m>) {
        let signature = Type::void(self.module).returned_for(&[], false);
        let goto = inline_assembly(signature, "", "!i");
        // SAFETY: the builder is at the end of a block of `function`, which takes the new one.
        unsafe {
            let next = LLVMAppendBasicBlockInContext(self.module.context, function.handle, UNNAMED);
            let (builder, of) = (self.handle, signature.handle);
            LLVMBuildCallBr(
                builder,
                of,
                goto,
                next,
                &next,
                1,
                null(),
                0,
                null(),
                0,
                UNNAMED,
            );
            LLVMPositionBuilderAtEnd(builder, next);
        }
    }

    /// `result` may be that of a call that has none.
    pub fn return_value(&self, result: Value<'m>) {
        if result.type_of().is_void() {
            return self.return_nothing();
        }
        // SAFETY: the builder and the operand are live.
        unsafe { LLVMBuildRet(self.handle, result.handle) };
    }

    pub fn return_nothing(&self) {
        // SAFETY: the builder is live.
        unsafe { LLVMBuildRetVoid(self.handle) };
    }

    pub fn unreachable(&self) {
        // SAFETY: the builder is live.
        unsafe { LLVMBuildUnreachable(self.handle) };
    }
}

fn inline_assembly(signature: Type<'_>, code: &str, constraints: &str) -> Handle {
    // SAFETY: the type is live, and LLVM copies the text.
    unsafe {
        LLVMGetInlineAsm(
            signature.handle,
            code.as_ptr(),
            code.len(),
            constraints.as_ptr(),
            constraints.len(),
            true.into(),
            false.into(),
            ATT_SYNTAX,
            false.into(),
        )
    }
}

impl Drop for Builder<'_> {
    fn drop(&mut self) {
        // SAFETY: the builder is ours.
        unsafe { LLVMDisposeBuilder(self.handle) }
    }
}
