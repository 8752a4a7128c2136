//! Steers LLVM 22 around two crashes in its code for patch points. Neither cure emits an instruction.

use std::ffi::{CStr, c_char, c_int, c_uint};
use std::ptr::{null, null_mut};

use super::super::api::{Handle, llvm_functions};
use super::super::function::Function;
use super::super::module::Module;
use super::{Builder, Call};

llvm_functions! {
    fn LLVMTypeOf(value: Handle) -> Handle;
    fn LLVMGetTypeKind(value_type: Handle) -> c_int;
    fn LLVMGetPoison(value_type: Handle) -> Handle;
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
    fn LLVMReplaceAllUsesWith(old: Handle, new: Handle);
    fn LLVMSetOperand(user: Handle, index: c_uint, value: Handle);
    fn LLVMAddFunction(module: Handle, name: *const c_char, function_type: Handle) -> Handle;
    fn LLVMSetLinkage(global: Handle, linkage: c_int);
    fn LLVMAppendBasicBlockInContext(context: Handle, function: Handle, name: *const c_char) -> Handle;
    fn LLVMPositionBuilderAtEnd(builder: Handle, block: Handle);
    fn LLVMBuildCallBr(
        builder: Handle,
        function_type: Handle,
        callee: Handle,
        next: Handle,
        targets: *const Handle,
        target_count: c_uint,
        arguments: *const Handle,
        argument_count: c_uint,
        bundles: *const Handle,
        bundle_count: c_uint,
        name: *const c_char,
    ) -> Handle;
    fn LLVMBuildRetVoid(builder: Handle) -> Handle;
    fn LLVMCreatePassBuilderOptions() -> Handle;
    fn LLVMDisposePassBuilderOptions(options: Handle);
    fn LLVMRunPasses(module: Handle, passes: *const c_char, machine: Handle, options: Handle) -> Handle;
}

const INTERNAL_LINKAGE: c_int = 8;
/// Float, double, integer and pointer: the kinds of type that fit a general register.
const SCALAR_KINDS: [c_int; 4] = [2, 3, 8, 12];

pub(super) fn avoid(module: &Module, patch_points: &[Call<'_>]) {
    if patch_points.is_empty() {
        return;
    }
    let (end_block, signature) = define_end_block(module);
    for &call in patch_points {
        // An invoke ends its block already.
        if let Some(builder) = Builder::after(call) {
            hide_result(&builder, call);
            builder.call(signature, end_block, &[]);
        }
    }
    // SAFETY: the module is live, and this pass needs no machine.
    let error = unsafe {
        let options = LLVMCreatePassBuilderOptions();
        let error = LLVMRunPasses(
            module.handle,
            c"always-inline".as_ptr(),
            null_mut(),
            options,
        );
        LLVMDisposePassBuilderOptions(options);
        error
    };
    assert!(error.is_null(), "LLVM has no such pass");
}

/// Empty assembly with these `constraints`.
///
/// # Safety
///
/// They suit `signature`.
unsafe fn no_assembly(signature: Handle, constraints: &CStr, has_side_effects: bool) -> Handle {
    let (text, len) = (constraints.as_ptr(), constraints.count_bytes());
    // SAFETY: the caller's promise.
    unsafe {
        LLVMGetInlineAsm(
            signature,
            c"".as_ptr(),
            0,
            text,
            len,
            has_side_effects.into(),
            0,
            0,
            0,
        )
    }
}

/// Debug information puts a variable that holds a patch point's result in a register that DWARF has
/// no number for. So the variable gets a copy.
fn hide_result(builder: &Builder, call: Call<'_>) {
    // SAFETY: the assembly takes and gives one scalar, and the copy comes right after the call.
    unsafe {
        let result = LLVMTypeOf(call.handle);
        if SCALAR_KINDS.contains(&LLVMGetTypeKind(result)) {
            let signature = LLVMFunctionType(result, &result, 1, 0);
            let identity = no_assembly(signature, c"=r,0", false);
            let copy = builder.call(signature, identity, &[LLVMGetPoison(result)]);
            LLVMReplaceAllUsesWith(call.handle, copy);
            LLVMSetOperand(copy, 0, call.handle);
        }
    }
}

/// A later call or floating-point operation in a patch point's block makes a control register a
/// live-out, which a record cannot hold. So the block must end. LLVM's C interface cannot split
/// one, and plain branches are merged again, but inlining an `asm goto` does it. This defines
///
/// ```text
/// void end_block(void) { asm goto("" :::: next); next:; }
/// ```
fn define_end_block(module: &Module) -> (Handle, Handle) {
    let builder = Builder::new(module);
    // SAFETY: the module is live, and gets a well-formed function.
    unsafe {
        let signature = LLVMFunctionType(LLVMVoidTypeInContext(module.context), null(), 0, 0);
        let function = LLVMAddFunction(module.handle, c"stacklet.end_block".as_ptr(), signature);
        LLVMSetLinkage(function, INTERNAL_LINKAGE);
        Function::new(module, function).add_attribute("alwaysinline", 0);
        let unnamed = c"".as_ptr();
        let [entry, next] =
            [(); 2].map(|()| LLVMAppendBasicBlockInContext(module.context, function, unnamed));
        let goto = no_assembly(signature, c"!i", true);
        LLVMPositionBuilderAtEnd(builder.0, entry);
        LLVMBuildCallBr(
            builder.0,
            signature,
            goto,
            next,
            &next,
            1,
            null(),
            0,
            null(),
            0,
            unnamed,
        );
        LLVMPositionBuilderAtEnd(builder.0, next);
        LLVMBuildRetVoid(builder.0);
        (function, signature)
    }
}
