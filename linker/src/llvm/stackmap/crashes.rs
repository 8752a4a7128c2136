//! Steers LLVM 22 around two crashes in its code for patch points. Neither cure emits an instruction.

use std::ffi::{c_char, c_int, c_uint};
use std::ptr::null;

use super::super::api::{Handle, llvm_functions};
use super::super::function::Function;
use super::super::module::Module;
use super::Call;
use super::build::{Builder, UNNAMED, no_assembly, plain_signature};

llvm_functions! {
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
}

const INTERNAL_LINKAGE: c_int = 8;

/// The pass `always-inline` must follow.
pub(super) fn avoid(module: &Module, patch_points: &[Call<'_>]) {
    let end_block = define_end_block(module);
    for call in patch_points {
        // An invoke ends its block already.
        if let Some(builder) = Builder::after(module, call.handle) {
            hide_result(&builder, call.handle);
            builder.call(plain_signature(module), end_block, &[]);
        }
    }
}

/// Debug information puts a variable that holds a patch point's result in a register that DWARF has
/// no number for. So the variable gets a copy.
fn hide_result(builder: &Builder, call: Handle) {
    if let Some(copy) = builder.opaque_copy(call) {
        // SAFETY: the copy has the call's type, and comes right after it.
        unsafe {
            LLVMReplaceAllUsesWith(call, copy);
            LLVMSetOperand(copy, 0, call);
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
fn define_end_block(module: &Module) -> Handle {
    let (builder, signature) = (Builder::new(module), plain_signature(module));
    let goto = no_assembly(signature, c"!i");
    // SAFETY: the module is live, and gets a well-formed function.
    unsafe {
        let function = LLVMAddFunction(module.handle, c"stacklet.end_block".as_ptr(), signature);
        LLVMSetLinkage(function, INTERNAL_LINKAGE);
        Function::new(module, function).add_attribute("alwaysinline", 0);
        let [entry, next] =
            [(); 2].map(|()| LLVMAppendBasicBlockInContext(module.context, function, UNNAMED));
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
            UNNAMED,
        );
        LLVMPositionBuilderAtEnd(builder.0, next);
        LLVMBuildRetVoid(builder.0);
        function
    }
}
