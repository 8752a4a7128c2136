//! Turns the calls that the stack map macros make into LLVM's intrinsics, and notes for every
//! intrinsic what its record will not say.

mod build;
mod crashes;
mod live;

use std::collections::BTreeSet;
use std::ffi::{CStr, c_char, c_int, c_uint};
use std::iter::successors;

use anyhow::{Context, Result, bail, ensure};
use stacklet_unwind::{Note, PointKind};

use super::api::{Handle, llvm_functions};
use super::function::Function;
use super::module::Module;

llvm_functions! {
    fn LLVMGetFirstFunction(module: Handle) -> Handle;
    fn LLVMGetNextFunction(function: Handle) -> Handle;
    fn LLVMGetNamedFunction(module: Handle, name: *const c_char) -> Handle;
    fn LLVMLookupIntrinsicID(name: *const c_char, len: usize) -> c_uint;
    fn LLVMGetIntrinsicDeclaration(module: Handle, id: c_uint, types: *const Handle, count: usize) -> Handle;
    fn LLVMGlobalGetValueType(global: Handle) -> Handle;
    fn LLVMAppendModuleInlineAsm(module: Handle, text: *const u8, len: usize);
    fn LLVMGetFirstUse(value: Handle) -> Handle;
    fn LLVMGetNextUse(used: Handle) -> Handle;
    fn LLVMGetUser(used: Handle) -> Handle;
    fn LLVMIsACallInst(value: Handle) -> Handle;
    fn LLVMIsAInvokeInst(value: Handle) -> Handle;
    fn LLVMIsAConstantInt(value: Handle) -> Handle;
    fn LLVMIsAConstant(value: Handle) -> Handle;
    fn LLVMIsNull(value: Handle) -> c_int;
    fn LLVMConstIntGetZExtValue(constant: Handle) -> u64;
    fn LLVMConstInt(int_type: Handle, value: u64, sign_extend: c_int) -> Handle;
    fn LLVMInt64TypeInContext(context: Handle) -> Handle;
    fn LLVMVoidTypeInContext(context: Handle) -> Handle;
    fn LLVMTypeOf(value: Handle) -> Handle;
    fn LLVMGetCalledValue(call: Handle) -> Handle;
    fn LLVMGetCalledFunctionType(call: Handle) -> Handle;
    fn LLVMGetNumArgOperands(call: Handle) -> c_uint;
    fn LLVMGetOperand(user: Handle, index: c_uint) -> Handle;
    fn LLVMSetOperand(user: Handle, index: c_uint, value: Handle);
    fn LLVMGetNumOperands(user: Handle) -> c_uint;
    fn LLVMGetInstructionCallConv(call: Handle) -> c_uint;
    fn LLVMSetInstructionCallConv(call: Handle, convention: c_uint);
    fn LLVMSetTailCall(call: Handle, is_tail: c_int);
    fn LLVMGetInstructionParent(instruction: Handle) -> Handle;
    fn LLVMGetBasicBlockParent(block: Handle) -> Handle;
}

const STACK_MAP: &CStr = c"llvm.experimental.stackmap";
const PATCH_POINT: &CStr = c"llvm.experimental.patchpoint";

const C_CONVENTION: c_uint = 0;
const ANY_REGISTER_CONVENTION: c_uint = 13;

/// The functions that the macros call. Each has the signature of its intrinsic.
const MARKERS: [(&CStr, &CStr, c_uint); 3] = [
    (c"__stacklet_stackmap", STACK_MAP, C_CONVENTION),
    (c"__stacklet_patchpoint", PATCH_POINT, C_CONVENTION),
    (
        c"__stacklet_patchpoint_anyreg",
        PATCH_POINT,
        ANY_REGISTER_CONVENTION,
    ),
];

// The operands of both intrinsics, and then of a patch point alone.
const ID: c_uint = 0;
const BYTES: c_uint = 1;
const TARGET: c_uint = 2;
const ARGUMENT_COUNT: c_uint = 3;
const FIRST_ARGUMENT: c_uint = 4;

/// `movabs r11, target; call r11`.
const CALL_BYTES: u64 = 13;
const MOST_BYTES: u64 = 1 << 16;

/// Lowers the macros of `module`, and refuses what would crash LLVM's code generator.
pub(super) fn lower(module: &Module) -> Result<()> {
    for (marker, intrinsic, convention) in MARKERS {
        // SAFETY: the module is live.
        let marker = unsafe { LLVMGetNamedFunction(module.handle, marker.as_ptr()) };
        for call in Call::all_of(module, marker)? {
            call.explain(|| call.lower(intrinsic, convention))?;
        }
    }

    let (mut notes, mut patch_points, mut calls) = (BTreeSet::new(), Vec::new(), Vec::new());
    // SAFETY: the module is live, and each handle is one of its functions.
    let functions = unsafe {
        let first = some(LLVMGetFirstFunction(module.handle));
        successors(first, |&function| some(LLVMGetNextFunction(function)))
            .map(|handle| Function::new(module, handle))
    };
    for function in functions.filter(|function| !function.is_definition()) {
        let name = function.name();
        let is_stack_map = name.as_bytes() == STACK_MAP.to_bytes();
        if is_stack_map || name.as_bytes().starts_with(PATCH_POINT.to_bytes()) {
            for call in Call::all_of(module, function.handle)? {
                let note = call.explain(|| call.note(is_stack_map))?;
                call.set_id(note.key());
                notes.insert(note.assembly());
                patch_points.extend((!is_stack_map).then_some(call));
                if note.kind == PointKind::Call {
                    calls.push((call, FIRST_ARGUMENT + note.arguments));
                }
            }
        }
    }
    if !patch_points.is_empty() {
        crashes::avoid(module, &patch_points);
        live::hold(&calls);
        build::run_passes(module, c"always-inline,function(mem2reg)");
    }
    let text = String::from_iter(notes);
    // SAFETY: the module is live, and copies the text.
    unsafe { LLVMAppendModuleInlineAsm(module.handle, text.as_ptr(), text.len()) };
    Ok(())
}

fn some(handle: Handle) -> Option<Handle> {
    Some(handle).filter(|handle| !handle.is_null())
}

/// What uses `value`, once for each use.
fn users(value: Handle) -> Vec<Handle> {
    // SAFETY: the handle is live.
    unsafe {
        let uses = successors(some(LLVMGetFirstUse(value)), |&used| {
            some(LLVMGetNextUse(used))
        });
        uses.map(|used| LLVMGetUser(used)).collect()
    }
}

/// A call or an invoke. Nothing here deletes an instruction, so its handle stays live.
#[derive(Clone, Copy)]
struct Call<'m> {
    module: &'m Module,
    handle: Handle,
}

impl<'m> Call<'m> {
    /// The calls of `function`, which may be null.
    fn all_of(module: &'m Module, function: Handle) -> Result<Vec<Self>> {
        // SAFETY: the function is the module's, and only calls are asked for their callee.
        unsafe {
            let users = some(function).map(users).unwrap_or_default();
            let calls = users.into_iter().map(|handle| {
                let call = some(LLVMIsACallInst(handle)).or(some(LLVMIsAInvokeInst(handle)));
                if call.is_none_or(|call| LLVMGetCalledValue(call) != function) {
                    let name = Function::new(module, function).name();
                    bail!("{name} has no address; it can only be called");
                }
                Ok(Self { module, handle })
            });
            calls.collect()
        }
    }

    fn function(self) -> Function<'m> {
        // SAFETY: an instruction is in a block of one of the module's functions.
        unsafe {
            let block = LLVMGetInstructionParent(self.handle);
            Function::new(self.module, LLVMGetBasicBlockParent(block))
        }
    }

    /// Adds to an error where the call is.
    fn explain<T>(self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        work().with_context(|| {
            let name = self.function().demangled_name();
            format!("a stack map or patch point in `{name}` is invalid")
        })
    }

    fn operands(self) -> c_uint {
        // SAFETY: the handle is a call.
        unsafe { LLVMGetNumArgOperands(self.handle) }
    }

    fn operand(self, index: c_uint) -> Handle {
        assert!(index < self.operands(), "the signature has been checked");
        // SAFETY: the call has such an operand.
        unsafe { LLVMGetOperand(self.handle, index) }
    }

    fn constant(self, index: c_uint, what: &str) -> Result<u64> {
        // SAFETY: only a constant is asked for its value, and the signature gives it 64 bits at most.
        let value = unsafe {
            some(LLVMIsAConstantInt(self.operand(index))).map(|it| LLVMConstIntGetZExtValue(it))
        };
        value.with_context(|| format!("its {what} must be a constant"))
    }

    fn argument_count(self) -> Result<c_uint> {
        let count = self.constant(ARGUMENT_COUNT, "number of arguments")?;
        let given = self.operands() - FIRST_ARGUMENT;
        ensure!(
            count <= given.into(),
            "it counts {count} arguments, but has only {given} values"
        );
        Ok(count as c_uint)
    }

    fn set_id(self, id: u64) {
        // SAFETY: the new operand has the type of the old.
        unsafe {
            let id = LLVMConstInt(LLVMTypeOf(self.operand(ID)), id, 0);
            LLVMSetOperand(self.handle, ID, id);
        }
    }

    /// Declares an intrinsic. `types` are those by which it is overloaded.
    fn declare(self, name: &CStr, types: &[Handle]) -> Handle {
        // SAFETY: the module is live, and callers name intrinsics that LLVM has, with their types.
        unsafe {
            let id = LLVMLookupIntrinsicID(name.as_ptr(), name.count_bytes());
            LLVMGetIntrinsicDeclaration(self.module.handle, id, types.as_ptr(), types.len())
        }
    }

    /// Makes this call of a marker one of `intrinsic`.
    fn lower(self, intrinsic: &CStr, convention: c_uint) -> Result<()> {
        // SAFETY: the callee is a call's last operand, and the new one is checked to have its type.
        unsafe {
            let result = [LLVMInt64TypeInContext(self.module.context)];
            let callee = self.declare(
                intrinsic,
                if intrinsic == PATCH_POINT {
                    &result
                } else {
                    &[]
                },
            );
            ensure!(
                LLVMGetCalledFunctionType(self.handle) == LLVMGlobalGetValueType(callee)
                    && !LLVMIsACallInst(self.handle).is_null(),
                "it is not declared as in <stacklet/stackmap.h>; use the macros there"
            );
            LLVMSetOperand(self.handle, LLVMGetNumOperands(self.handle) - 1, callee);
            LLVMSetInstructionCallConv(self.handle, convention);
            LLVMSetTailCall(self.handle, 0);
        }
        Ok(())
    }

    /// Checks this call of an intrinsic, and describes it.
    fn note(self, is_stack_map: bool) -> Result<Note> {
        let (id, bytes) = (self.constant(ID, "id")?, self.constant(BYTES, "size")?);
        ensure!(
            bytes <= MOST_BYTES,
            "it reserves {bytes} bytes, and {MOST_BYTES} is the most"
        );
        let (kind, arguments) = if is_stack_map {
            (PointKind::StackMap, 0)
        } else {
            (self.patch_point_kind(bytes)?, self.argument_count()?)
        };
        let bytes = bytes as u32;
        Ok(Note {
            id,
            bytes,
            arguments,
            kind,
        })
    }

    fn patch_point_kind(self, bytes: u64) -> Result<PointKind> {
        let target = self.operand(TARGET);
        // SAFETY: the handle is a call, and only a constant is tested for null.
        unsafe {
            ensure!(
                !LLVMIsAConstant(target).is_null(),
                "its target must be a function's name or null; pass a variable one as an argument"
            );
            ensure!(
                LLVMIsNull(target) != 0 || bytes >= CALL_BYTES,
                "it reserves {bytes} bytes, and its call needs {CALL_BYTES}"
            );
            let is_void = LLVMTypeOf(self.handle) == LLVMVoidTypeInContext(self.module.context);
            Ok(match LLVMGetInstructionCallConv(self.handle) {
                C_CONVENTION => PointKind::Call,
                ANY_REGISTER_CONVENTION if is_void => PointKind::AnyRegister,
                ANY_REGISTER_CONVENTION => PointKind::AnyRegisterWithResult,
                _ => PointKind::OtherConvention,
            })
        }
    }
}
