//! A function in a module.

use std::ffi::{CStr, CString, c_int, c_uint};

use super::{Module, Type, text};
use crate::llvm::ffi::*;

/// The attribute index that means the function itself.
pub(super) const WHOLE_FUNCTION: c_uint = c_uint::MAX;

const EXTERNAL_LINKAGE: c_int = 0;
const WEAK_LINKAGE: c_int = 5;
pub const INTERNAL_LINKAGE: c_int = 8;

#[derive(Clone, Copy)]
pub struct Function<'m> {
    pub module: &'m Module,
    pub handle: Handle,
}

impl<'m> Function<'m> {
    /// # Safety
    ///
    /// `handle` is a function of `module`, and is not deleted while this is in use.
    pub unsafe fn new(module: &'m Module, handle: Handle) -> Self {
        Self { module, handle }
    }

    /// A new local function without parameters, result or code.
    pub fn add_local(module: &'m Module, name: &str) -> Self {
        let signature = Type::void(module).returned_for(&[], false);
        // SAFETY: the module is live, and takes the function.
        unsafe {
            let handle = LLVMAddFunction(module.handle, c_string(name).as_ptr(), signature.handle);
            LLVMSetLinkage(handle, INTERNAL_LINKAGE);
            Self::new(module, handle)
        }
    }

    /// The function of this name, which is declared if the module does not have it yet.
    pub fn declare(module: &'m Module, name: &str, signature: Type<'m>) -> Self {
        // SAFETY: the module is live, and takes the function.
        module.function(name).unwrap_or_else(|| unsafe {
            let handle = LLVMAddFunction(module.handle, c_string(name).as_ptr(), signature.handle);
            Self::new(module, handle)
        })
    }

    /// Declares an intrinsic. `overloads` are the types that its name leaves open.
    pub fn intrinsic(module: &'m Module, name: &str, overloads: &[Type<'m>]) -> Self {
        let types = Vec::from_iter(overloads.iter().map(|overload| overload.handle));
        // SAFETY: LLVM has the intrinsic, and callers give the types that it takes.
        unsafe {
            let id = LLVMLookupIntrinsicID(name.as_ptr(), name.len());
            assert!(id != 0, "LLVM has no {name}");
            let handle =
                LLVMGetIntrinsicDeclaration(module.handle, id, types.as_ptr(), types.len());
            Self::new(module, handle)
        }
    }

    pub fn signature(&self) -> Type<'m> {
        Type {
            module: self.module,
            // SAFETY: the handle is live.
            handle: unsafe { LLVMGlobalGetValueType(self.handle) },
        }
    }

    pub fn is_definition(&self) -> bool {
        // SAFETY: the handle is live.
        unsafe { LLVMIsDeclaration(self.handle) == 0 }
    }

    pub fn is_variadic(&self) -> bool {
        // SAFETY: the handle is live, and its value type is a function type.
        unsafe { LLVMIsFunctionVarArg(LLVMGlobalGetValueType(self.handle)) != 0 }
    }

    pub fn name(&self) -> String {
        // SAFETY: the handle is live, and LLVM gives the name's bytes and their count.
        unsafe { text(|len| LLVMGetValueName2(self.handle, len)) }
    }

    /// The name as the source has it, for messages.
    pub fn demangled_name(&self) -> String {
        format!("{:#}", rustc_demangle::demangle(&self.name()))
    }

    pub fn section(&self) -> Option<String> {
        // SAFETY: the handle is live, and its section is null or a C string.
        let section = unsafe {
            LLVMGetSection(self.handle)
                .as_ref()
                .map(|it| CStr::from_ptr(it))
        };
        let section = section.filter(|section| !section.is_empty())?;
        Some(section.to_string_lossy().into_owned())
    }

    pub fn set_section(&self, section: &str) {
        // SAFETY: the handle is live, and LLVM copies the name.
        unsafe { LLVMSetSection(self.handle, c_string(section).as_ptr()) }
    }

    /// Lets another object's definition take this one's place, if it is visible to others at all.
    pub fn make_weak(&self) {
        // SAFETY: the handle is live.
        unsafe {
            if LLVMGetLinkage(self.handle) == EXTERNAL_LINKAGE {
                LLVMSetLinkage(self.handle, WEAK_LINKAGE);
            }
        }
    }

    /// Gives the function a second, local symbol.
    pub fn add_local_alias(&self, name: &str) {
        // SAFETY: the handle is live, and the module takes the alias.
        unsafe {
            let value_type = LLVMGlobalGetValueType(self.handle);
            let name = c_string(name);
            let alias = LLVMAddAlias2(
                self.module.handle,
                value_type,
                0,
                self.handle,
                name.as_ptr(),
            );
            LLVMSetLinkage(alias, INTERNAL_LINKAGE);
        }
    }

    /// Whether it has a string attribute, such as `"split-stack"`.
    pub fn has_string_attribute(&self, key: &str) -> bool {
        // SAFETY: the handle is live.
        let attribute = unsafe {
            LLVMGetStringAttributeAtIndex(self.handle, WHOLE_FUNCTION, key.as_ptr(), key.len() as _)
        };
        !attribute.is_null()
    }

    pub fn add_string_attribute(&self, key: &str, value: &str) {
        let (key_len, len) = (key.len() as c_uint, value.len() as c_uint);
        // SAFETY: the handle is live, and the context takes the attribute.
        unsafe {
            let context = self.module.context;
            let attribute =
                LLVMCreateStringAttribute(context, key.as_ptr(), key_len, value.as_ptr(), len);
            LLVMAddAttributeAtIndex(self.handle, WHOLE_FUNCTION, attribute);
        }
    }

    pub fn remove_string_attribute(&self, key: &str) {
        // SAFETY: the handle is live.
        unsafe {
            LLVMRemoveStringAttributeAtIndex(
                self.handle,
                WHOLE_FUNCTION,
                key.as_ptr(),
                key.len() as _,
            );
        }
    }

    /// Whether it has a built-in attribute, such as `naked`.
    pub fn has_attribute(&self, name: &str) -> bool {
        // SAFETY: the handle is live.
        !unsafe { LLVMGetEnumAttributeAtIndex(self.handle, WHOLE_FUNCTION, attribute_kind(name)) }
            .is_null()
    }

    pub fn add_attribute(&self, name: &str, value: u64) {
        // SAFETY: the handle is live, and the context takes the attribute.
        unsafe {
            let attribute =
                LLVMCreateEnumAttribute(self.module.context, attribute_kind(name), value);
            LLVMAddAttributeAtIndex(self.handle, WHOLE_FUNCTION, attribute);
        }
    }
}

pub(super) fn attribute_kind(name: &str) -> c_uint {
    // SAFETY: it only reads the name.
    let kind = unsafe { LLVMGetEnumAttributeKindForName(name.as_ptr(), name.len()) };
    assert!(kind != 0, "LLVM has no attribute {name}");
    kind
}

/// IR allows a zero byte in a name, and C does not.
pub fn c_string(name: &str) -> CString {
    CString::new(name.replace('\0', "_")).unwrap_or_default()
}
