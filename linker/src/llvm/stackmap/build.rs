//! Inserts instructions around a patch point.

use std::ffi::{CStr, c_char, c_int, c_uint};
use std::ptr::null_mut;

use super::super::api::{Handle, llvm_functions};
use super::super::module::Module;
use super::some;

llvm_functions! {
    fn LLVMCreateBuilderInContext(context: Handle) -> Handle;
    fn LLVMDisposeBuilder(builder: Handle);
    fn LLVMPositionBuilderBefore(builder: Handle, instruction: Handle);
    fn LLVMGetNextInstruction(instruction: Handle) -> Handle;
    fn LLVMBuildCall2(
        builder: Handle,
        function_type: Handle,
        function: Handle,
        arguments: *const Handle,
        count: c_uint,
        name: *const c_char,
    ) -> Handle;
    fn LLVMTypeOf(value: Handle) -> Handle;
    fn LLVMGetTypeKind(value_type: Handle) -> c_int;
    fn LLVMGetIntTypeWidth(int_type: Handle) -> c_uint;
    fn LLVMVoidTypeInContext(context: Handle) -> Handle;
    fn LLVMFunctionType(result: Handle, parameters: *const Handle, count: c_uint, is_variadic: c_int) -> Handle;
    fn LLVMGetInlineAsm(
        function_type: Handle,
        text: *const c_char,
        text_len: usize,
        constraints: *const c_char,
        constraints_len: usize,
        has_side_effects: c_int,
        aligns_stack: c_int,
        dialect: c_int,
        can_throw: c_int,
    ) -> Handle;
    fn LLVMCreatePassBuilderOptions() -> Handle;
    fn LLVMDisposePassBuilderOptions(options: Handle);
    fn LLVMRunPasses(module: Handle, passes: *const c_char, machine: Handle, options: Handle) -> Handle;
}

const FLOAT: c_int = 2;
const DOUBLE: c_int = 3;
const INTEGER: c_int = 8;
const POINTER: c_int = 12;

pub(super) const UNNAMED: *const c_char = c"".as_ptr();

/// All handles that its methods take are live values of its module.
pub(super) struct Builder(pub Handle);

impl Builder {
    /// One that has no position yet.
    pub fn new(module: &Module) -> Self {
        // SAFETY: the context is live, and `drop` frees the builder.
        Self(unsafe { LLVMCreateBuilderInContext(module.context) })
    }

    pub fn before(module: &Module, instruction: Handle) -> Self {
        let builder = Self::new(module);
        // SAFETY: both handles are live.
        unsafe { LLVMPositionBuilderBefore(builder.0, instruction) };
        builder
    }

    /// `None` if `instruction` ends its block, as an invoke does.
    pub fn after(module: &Module, instruction: Handle) -> Option<Self> {
        // SAFETY: the handle is live.
        let next = some(unsafe { LLVMGetNextInstruction(instruction) })?;
        Some(Self::before(module, next))
    }

    pub fn call(&self, signature: Handle, callee: Handle, arguments: &[Handle]) -> Handle {
        let (first, count) = (arguments.as_ptr(), arguments.len() as c_uint);
        // SAFETY: the builder has a position, and callers pass arguments that suit the callee.
        unsafe { LLVMBuildCall2(self.0, signature, callee, first, count, UNNAMED) }
    }

    /// A copy that LLVM cannot see through and that costs no instruction, if `value` [`fits`].
    pub fn opaque_copy(&self, value: Handle) -> Option<Handle> {
        let constraints = fits(value)?;
        // SAFETY: the handle is live.
        let signature = unsafe {
            let value_type = LLVMTypeOf(value);
            LLVMFunctionType(value_type, &value_type, 1, 0)
        };
        Some(self.call(signature, no_assembly(signature, constraints), &[value]))
    }
}

impl Drop for Builder {
    fn drop(&mut self) {
        // SAFETY: the builder is ours.
        unsafe { LLVMDisposeBuilder(self.0) }
    }
}

/// If `value` fits one register, the constraints of assembly that takes and gives it there.
pub(super) fn fits(value: Handle) -> Option<&'static CStr> {
    // SAFETY: the handle is live, and only an integer is asked for its width.
    unsafe {
        let value_type = LLVMTypeOf(value);
        match LLVMGetTypeKind(value_type) {
            FLOAT | DOUBLE => Some(c"=x,0"),
            INTEGER if ![8, 16, 32, 64].contains(&LLVMGetIntTypeWidth(value_type)) => None,
            INTEGER | POINTER => Some(c"=r,0"),
            _ => None,
        }
    }
}

/// The type `void (void)`.
pub(super) fn plain_signature(module: &Module) -> Handle {
    // SAFETY: the context is live.
    unsafe { LLVMFunctionType(LLVMVoidTypeInContext(module.context), null_mut(), 0, 0) }
}

/// Empty assembly that stays where it is put. Its `constraints` must suit its `signature`.
pub(super) fn no_assembly(signature: Handle, constraints: &CStr) -> Handle {
    let (text, len) = (constraints.as_ptr(), constraints.count_bytes());
    // SAFETY: the type is live, and LLVM copies the strings.
    unsafe { LLVMGetInlineAsm(signature, c"".as_ptr(), 0, text, len, 1, 0, 0, 0) }
}

/// Runs passes, named as for `opt -passes`.
pub(super) fn run_passes(module: &Module, passes: &CStr) {
    // SAFETY: the module is live, and a machine is optional.
    let error = unsafe {
        let options = LLVMCreatePassBuilderOptions();
        let error = LLVMRunPasses(module.handle, passes.as_ptr(), null_mut(), options);
        LLVMDisposePassBuilderOptions(options);
        error
    };
    assert!(error.is_null(), "LLVM does not know {passes:?}");
}
