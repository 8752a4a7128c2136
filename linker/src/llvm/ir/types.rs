//! Types, as far as they decide sizes and registers.

use std::ffi::c_int;

use super::module::Module;
use crate::llvm::ffi::*;

const VOID: c_int = 0;
const FLOAT: c_int = 2;
const DOUBLE: c_int = 3;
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

impl PartialEq for Type<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.handle == other.handle
    }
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

    /// The type of a function with this result.
    pub fn returned_for(self, parameters: &[Self], is_variadic: bool) -> Self {
        let types = Vec::from_iter(parameters.iter().map(|parameter| parameter.handle));
        let (first, count) = (types.as_ptr(), types.len() as _);
        // SAFETY: the types are live.
        let handle = unsafe { LLVMFunctionType(self.handle, first, count, is_variadic.into()) };
        Self { handle, ..self }
    }

    /// If a value fits one register, the letter for that kind of register in inline assembly.
    pub fn register_constraint(self) -> Option<char> {
        // SAFETY: the type is live, and only an integer is asked for its width.
        unsafe {
            match LLVMGetTypeKind(self.handle) {
                FLOAT | DOUBLE => Some('x'),
                INTEGER if ![8, 16, 32, 64].contains(&LLVMGetIntTypeWidth(self.handle)) => None,
                INTEGER | POINTER => Some('r'),
                _ => None,
            }
        }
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
