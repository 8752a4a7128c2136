//! Adds instructions to a function.

use std::ffi::{c_char, c_int, c_uint};

use super::{Opcode, Type, Value};
use crate::llvm::api::{Handle, llvm_functions};
use crate::llvm::function::Function;
use crate::llvm::module::Module;

type Name = *const c_char;

llvm_functions! {
    fn LLVMCreateBuilderInContext(context: Handle) -> Handle;
    fn LLVMDisposeBuilder(builder: Handle);
    fn LLVMPositionBuilderBefore(builder: Handle, instruction: Handle);
    fn LLVMPositionBuilderAtEnd(builder: Handle, block: Handle);
    fn LLVMAppendBasicBlockInContext(context: Handle, function: Handle, name: Name) -> Handle;
    fn LLVMConstInt(of: Handle, value: u64, sign_extend: c_int) -> Handle;
    fn LLVMBuildBinOp(builder: Handle, opcode: c_int, a: Handle, b: Handle, name: Name) -> Handle;
    fn LLVMBuildIntCast2(builder: Handle, value: Handle, to: Handle, signed: c_int, name: Name) -> Handle;
    fn LLVMBuildPtrToInt(builder: Handle, value: Handle, to: Handle, name: Name) -> Handle;
    fn LLVMBuildIntToPtr(builder: Handle, value: Handle, to: Handle, name: Name) -> Handle;
    fn LLVMBuildGEP2(builder: Handle, of: Handle, base: Handle, indices: *const Handle, count: c_uint, name: Name) -> Handle;
    fn LLVMBuildArrayAlloca(builder: Handle, of: Handle, count: Handle, name: Name) -> Handle;
    fn LLVMSetAlignment(alloca: Handle, bytes: c_uint);
    fn LLVMBuildLoad2(builder: Handle, of: Handle, pointer: Handle, name: Name) -> Handle;
    fn LLVMBuildStore(builder: Handle, value: Handle, pointer: Handle) -> Handle;
    fn LLVMBuildCall2(builder: Handle, signature: Handle, callee: Handle, arguments: *const Handle, count: c_uint, name: Name) -> Handle;
    fn LLVMSetInstructionCallConv(call: Handle, convention: c_uint);
    fn LLVMAddCallSiteAttribute(call: Handle, index: c_uint, attribute: Handle);
    fn LLVMBuildRet(builder: Handle, value: Handle) -> Handle;
    fn LLVMBuildRetVoid(builder: Handle) -> Handle;
    fn LLVMBuildUnreachable(builder: Handle) -> Handle;
    fn LLVMGlobalGetValueType(global: Handle) -> Handle;
    fn LLVMFunctionType(result: Handle, parameters: *const Handle, count: c_uint, variadic: c_int) -> Handle;
    fn LLVMLookupIntrinsicID(name: *const u8, len: usize) -> c_uint;
    fn LLVMGetIntrinsicDeclaration(module: Handle, id: c_uint, types: *const Handle, count: usize) -> Handle;
    fn LLVMGetInlineAsm(
        signature: Handle,
        code: *const u8,
        code_len: usize,
        constraints: *const u8,
        constraints_len: usize,
        has_side_effects: c_int,
        aligns_stack: c_int,
        dialect: c_int,
        can_throw: c_int,
    ) -> Handle;
}

const UNNAMED: Name = c"".as_ptr();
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

    pub fn load_word(&self, pointer: Value<'m>) -> Value<'m> {
        let word = Type::word(self.module).handle;
        // SAFETY: the builder and the operand are live.
        self.value(unsafe { LLVMBuildLoad2(self.handle, word, pointer.handle, UNNAMED) })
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
        // SAFETY: LLVM has the intrinsic, and callers name only those with one overloaded type.
        let callee = unsafe {
            let id = LLVMLookupIntrinsicID(name.as_ptr(), name.len());
            assert!(id != 0, "LLVM has no {name}");
            let callee = LLVMGetIntrinsicDeclaration(self.module.handle, id, &overload.handle, 1);
            Function::new(self.module, callee)
        };
        self.call(callee, arguments)
    }

    /// Inline assembly in AT&T syntax, which is never moved or dropped.
    pub fn assembly(
        &self,
        result: Type<'m>,
        code: &str,
        constraints: &str,
        inputs: &[Value<'m>],
    ) -> Value<'m> {
        let types: Vec<Handle> = inputs.iter().map(|input| input.type_of().handle).collect();
        // SAFETY: the signature is made from the inputs, and LLVM copies the text.
        unsafe {
            let signature = LLVMFunctionType(result.handle, types.as_ptr(), types.len() as _, 0);
            let assembly = LLVMGetInlineAsm(
                signature,
                code.as_ptr(),
                code.len(),
                constraints.as_ptr(),
                constraints.len(),
                true.into(),
                false.into(),
                ATT_SYNTAX,
                false.into(),
            );
            self.call_value(signature, assembly, inputs)
        }
    }

    /// `result` may be that of a call that has none.
    pub fn return_value(&self, result: Value<'m>) {
        // SAFETY: the builder and the operand are live.
        unsafe {
            if result.type_of().is_void() {
                LLVMBuildRetVoid(self.handle)
            } else {
                LLVMBuildRet(self.handle, result.handle)
            }
        };
    }

    pub fn unreachable(&self) {
        // SAFETY: the builder is live.
        unsafe { LLVMBuildUnreachable(self.handle) };
    }
}

impl Drop for Builder<'_> {
    fn drop(&mut self) {
        // SAFETY: the builder is ours.
        unsafe { LLVMDisposeBuilder(self.handle) }
    }
}
