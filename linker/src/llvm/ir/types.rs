//! Types, as far as they decide sizes and registers.

use std::ffi::{c_int, c_uint};

use crate::llvm::api::{Handle, llvm_functions};
use crate::llvm::module::Module;

llvm_functions! {
    fn LLVMVoidTypeInContext(context: Handle) -> Handle;
    fn LLVMIntTypeInContext(context: Handle, bits: c_uint) -> Handle;
    fn LLVMPointerTypeInContext(context: Handle, space: c_uint) -> Handle;
    fn LLVMGetTypeKind(of: Handle) -> c_int;
    fn LLVMGetModuleDataLayout(module: Handle) -> Handle;
    fn LLVMABISizeOfType(layout: Handle, of: Handle) -> u64;
    fn LLVMABIAlignmentOfType(layout: Handle, of: Handle) -> c_uint;
    fn LLVMCountStructElementTypes(of: Handle) -> c_uint;
    fn LLVMStructGetTypeAtIndex(of: Handle, index: c_uint) -> Handle;
    fn LLVMGetArrayLength2(of: Handle) -> u64;
    fn LLVMGetElementType(of: Handle) -> Handle;
}

const VOID: c_int = 0;
const X87: c_int = 4;
const INTEGER: c_int = 8;
const STRUCT: c_int = 10;
const ARRAY: c_int = 11;
const POINTER: c_int = 12;

#[derive(Clone, Copy)]
pub struct Type<'m> {
    pub(super) module: &'m Module,
    pub(super) handle: Handle,
}

/// How a value of some type is passed.
pub enum Class<'m> {
    Integer,
    /// Vectors too.
    Float,
    X87,
    Aggregate(Vec<Type<'m>>),
}

impl<'m> Type<'m> {
    pub fn void(module: &'m Module) -> Self {
        // SAFETY: the context is live.
        let handle = unsafe { LLVMVoidTypeInContext(module.context) };
        Self { module, handle }
    }

    pub fn integer(module: &'m Module, bits: u32) -> Self {
        // SAFETY: the context is live.
        let handle = unsafe { LLVMIntTypeInContext(module.context, bits) };
        Self { module, handle }
    }

    pub fn word(module: &'m Module) -> Self {
        Self::integer(module, 64)
    }

    pub fn pointer(module: &'m Module) -> Self {
        // SAFETY: the context is live.
        let handle = unsafe { LLVMPointerTypeInContext(module.context, 0) };
        Self { module, handle }
    }

    pub fn is_void(self) -> bool {
        // SAFETY: a type lives as long as its context.
        unsafe { LLVMGetTypeKind(self.handle) == VOID }
    }

    pub fn bytes(self) -> u64 {
        // SAFETY: callers ask about parameters, allocas and counts, which all have a size.
        unsafe { LLVMABISizeOfType(LLVMGetModuleDataLayout(self.module.handle), self.handle) }
    }

    pub fn alignment(self) -> u64 {
        // SAFETY: as for `bytes`.
        unsafe {
            LLVMABIAlignmentOfType(LLVMGetModuleDataLayout(self.module.handle), self.handle).into()
        }
    }

    pub fn class(self) -> Class<'m> {
        let member = |handle| Self { handle, ..self };
        // SAFETY: each question suits the kind of type.
        unsafe {
            match LLVMGetTypeKind(self.handle) {
                INTEGER | POINTER => Class::Integer,
                X87 => Class::X87,
                STRUCT => Class::Aggregate(
                    (0..LLVMCountStructElementTypes(self.handle))
                        .map(|index| member(LLVMStructGetTypeAtIndex(self.handle, index)))
                        .collect(),
                ),
                ARRAY => {
                    let length = LLVMGetArrayLength2(self.handle) as usize;
                    Class::Aggregate(vec![member(LLVMGetElementType(self.handle)); length])
                }
                _ => Class::Float,
            }
        }
    }
}
