//! Makes the live values of a patch point outlast its call.
//!
//! A record says where values are as the call *starts*. Left to itself, LLVM may name a register
//! that the call overwrites, and keep the copy that it goes on with elsewhere. A suspended frame's
//! value could then be neither read nor written. So each value is rewritten like this:
//!
//! ```text
//!     held = opaque copy of value
//!     overwrite all that a call does      <- so `held` is in a callee-saved register or a slot
//!     patchpoint(..., held)
//!     value = opaque copy of held         <- so later code sees what the record names
//! ```
//!
//! To be assigned to, `value` becomes a local variable, until the pass `mem2reg` undoes that.

use std::collections::HashMap;
use std::ffi::{CStr, c_char, c_int, c_uint};
use std::iter::successors;

use super::super::api::{Handle, llvm_functions};
use super::build::{Builder, UNNAMED, fits, no_assembly, plain_signature};
use super::{Call, some, users};

llvm_functions! {
    fn LLVMTypeOf(value: Handle) -> Handle;
    fn LLVMIsAConstant(value: Handle) -> Handle;
    fn LLVMIsAConstantInt(value: Handle) -> Handle;
    fn LLVMIsAAllocaInst(value: Handle) -> Handle;
    fn LLVMIsAArgument(value: Handle) -> Handle;
    fn LLVMIsAPHINode(value: Handle) -> Handle;
    fn LLVMIsALandingPadInst(value: Handle) -> Handle;
    fn LLVMGetOperand(user: Handle, index: c_uint) -> Handle;
    fn LLVMSetOperand(user: Handle, index: c_uint, value: Handle);
    fn LLVMGetNumOperands(user: Handle) -> c_int;
    fn LLVMGetIncomingBlock(phi: Handle, index: c_uint) -> Handle;
    fn LLVMGetBasicBlockTerminator(block: Handle) -> Handle;
    fn LLVMGetEntryBasicBlock(function: Handle) -> Handle;
    fn LLVMGetFirstInstruction(block: Handle) -> Handle;
    fn LLVMGetNextInstruction(instruction: Handle) -> Handle;
    fn LLVMBuildAlloca(builder: Handle, value_type: Handle, name: *const c_char) -> Handle;
    fn LLVMBuildLoad2(builder: Handle, value_type: Handle, from: Handle, name: *const c_char) -> Handle;
    fn LLVMBuildStore(builder: Handle, value: Handle, to: Handle) -> Handle;
}

const CALLER_SAVED: &CStr = c"~{rax},~{rcx},~{rdx},~{rsi},~{rdi},~{r8},~{r9},~{r10},~{r11},\
    ~{xmm0},~{xmm1},~{xmm2},~{xmm3},~{xmm4},~{xmm5},~{xmm6},~{xmm7},\
    ~{xmm8},~{xmm9},~{xmm10},~{xmm11},~{xmm12},~{xmm13},~{xmm14},~{xmm15}";

/// `points` have C's convention, and come with the index of their first live value.
pub(super) fn hold(points: &[(Call<'_>, c_uint)]) {
    // Making variables changes operands, so all are noted first.
    let points = Vec::from_iter(points.iter().map(|&(call, first)| {
        let operands = (first..call.operands()).map(|index| (index, call.operand(index)));
        (
            call,
            Vec::from_iter(operands.filter(|&(_, value)| needs_holding(value))),
        )
    }));
    let mut variables = HashMap::new();
    for (call, values) in &points {
        for &(_, value) in values {
            variables
                .entry(value)
                .or_insert_with(|| make_variable(*call, value));
        }
    }

    for (call, values) in points.iter().filter(|(_, values)| !values.is_empty()) {
        let Some(after) = Builder::after(call.module, call.handle) else {
            continue;
        };
        let before = Builder::before(call.module, call.handle);
        let mut copies = HashMap::new();
        for &(index, value) in values {
            let held = *copies.entry(value).or_insert_with(|| {
                let held = before.opaque_copy(call.operand(index)).expect("it fits");
                let kept = after.opaque_copy(held).expect("it fits");
                if let Some(variable) = variables[&value] {
                    // SAFETY: the variable has the value's type.
                    unsafe { LLVMBuildStore(after.0, kept, variable) };
                }
                held
            });
            // SAFETY: the new operand has the type of the old, and comes before the call.
            unsafe { LLVMSetOperand(call.handle, index, held) };
        }
        let signature = plain_signature(call.module);
        before.call(signature, no_assembly(signature, CALLER_SAVED), &[]);
    }
}

/// A number, or the address of a local variable, is in the record itself.
fn needs_holding(value: Handle) -> bool {
    // SAFETY: the handle is live, and an alloca's one operand is its count.
    let number = unsafe {
        let alloca = some(LLVMIsAAllocaInst(value));
        LLVMIsAConstantInt(alloca.map_or(value, |alloca| LLVMGetOperand(alloca, 0)))
    };
    number.is_null() && fits(value).is_some()
}

/// Stores `value`, an operand of `call`, in a new local variable, and has all its users load that.
fn make_variable(call: Call<'_>, value: Handle) -> Option<Handle> {
    let module = call.module;
    // SAFETY: all handles are of one function. The store dominates each load, as `value` did its use.
    unsafe {
        if !LLVMIsAConstant(value).is_null() {
            return None;
        }
        let start = LLVMGetFirstInstruction(LLVMGetEntryBasicBlock(call.function().handle));
        let next = |&instruction: &Handle| some(LLVMGetNextInstruction(instruction));
        let first = some(LLVMIsAArgument(value)).map_or_else(|| next(&value), |_| Some(start));
        let is_ordinary =
            |&it: &Handle| LLVMIsAPHINode(it).is_null() && LLVMIsALandingPadInst(it).is_null();
        let defined_by = successors(first, next).find(is_ordinary)?;

        let (users, value_type) = (users(value), LLVMTypeOf(value));
        let variable = LLVMBuildAlloca(Builder::before(module, start).0, value_type, UNNAMED);
        LLVMBuildStore(Builder::before(module, defined_by).0, value, variable);
        for user in users {
            for index in 0..LLVMGetNumOperands(user) as c_uint {
                if LLVMGetOperand(user, index) == value {
                    let phi = some(LLVMIsAPHINode(user));
                    let at = phi.map_or(user, |phi| {
                        LLVMGetBasicBlockTerminator(LLVMGetIncomingBlock(phi, index))
                    });
                    let loaded = LLVMBuildLoad2(
                        Builder::before(module, at).0,
                        value_type,
                        variable,
                        UNNAMED,
                    );
                    LLVMSetOperand(user, index, loaded);
                }
            }
        }
        Some(variable)
    }
}
