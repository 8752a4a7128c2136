//! The inside of a function: its parameters and its code.

use std::ffi::c_uint;
use std::ptr::null_mut;

use super::function::{Function, INTERNAL_LINKAGE, WHOLE_FUNCTION, attribute_kind, c_string};
use super::{Type, Value, list, non_null};
use crate::llvm::ffi::*;

/// The kind of metadata that `!dbg` is.
const DEBUG_INFORMATION: c_uint = 0;

/// The attributes of the result have index 0.
fn attribute_index(parameter: usize) -> c_uint {
    parameter as c_uint + 1
}

impl<'m> Function<'m> {
    fn wrap(self, handle: Handle) -> Value<'m> {
        let module = self.module;
        Value { module, handle }
    }

    pub fn value(self) -> Value<'m> {
        self.wrap(self.handle)
    }

    pub fn convention(self) -> u32 {
        // SAFETY: the function is live.
        unsafe { LLVMGetFunctionCallConv(self.handle) }
    }

    pub fn set_convention(self, convention: u32) {
        // SAFETY: the function is live.
        unsafe { LLVMSetFunctionCallConv(self.handle, convention) }
    }

    /// The file and line of its definition, if it has debug information.
    pub fn source_line(self) -> Option<(String, u32)> {
        let mut len = 0;
        // SAFETY: the function is live, and LLVM gives the name's bytes and their count.
        unsafe {
            let file = LLVMGetDebugLocFilename(self.handle, &mut len);
            let file = (len > 0).then(|| std::slice::from_raw_parts(file, len as usize))?;
            let file = String::from_utf8_lossy(file).into_owned();
            Some((file, LLVMGetDebugLocLine(self.handle)))
        }
    }

    pub fn parameters(self) -> Vec<Value<'m>> {
        // SAFETY: the function is live.
        let all = unsafe { list(LLVMGetFirstParam(self.handle), LLVMGetNextParam) };
        all.map(|handle| self.wrap(handle)).collect()
    }

    fn parameter_attribute(self, parameter: usize, name: &str) -> Option<Handle> {
        let index = attribute_index(parameter);
        // SAFETY: the function is live, and LLVM takes any index.
        non_null(unsafe { LLVMGetEnumAttributeAtIndex(self.handle, index, attribute_kind(name)) })
    }

    /// Whether it takes a pointer in r10, as a nested function does.
    pub fn has_static_chain(self) -> bool {
        (0..self.parameters().len()).any(|index| self.parameter_attribute(index, "nest").is_some())
    }

    /// The size and alignment of a parameter, if callers copy it to the stack.
    pub fn passed_by_value(self, parameter: usize) -> Option<(u64, u64)> {
        let by_value = self.parameter_attribute(parameter, "byval")?;
        let stated = self.parameter_attribute(parameter, "align");
        // SAFETY: the first attribute holds a type, and the second a number.
        unsafe {
            let (module, handle) = (self.module, LLVMGetTypeAttributeValue(by_value));
            let copied = Type { module, handle };
            let alignment = stated.map(|stated| LLVMGetEnumAttributeValue(stated));
            Some((copied.bytes(), alignment.unwrap_or(copied.alignment())))
        }
    }

    pub fn add_parameter_attribute(self, parameter: usize, name: &str) {
        // SAFETY: the function is live, and the context takes the attribute.
        unsafe {
            let attribute = LLVMCreateEnumAttribute(self.module.context, attribute_kind(name), 0);
            LLVMAddAttributeAtIndex(self.handle, attribute_index(parameter), attribute);
        }
    }

    pub fn remove_parameter_attribute(self, parameter: usize, name: &str) {
        let index = attribute_index(parameter);
        // SAFETY: the function is live.
        unsafe { LLVMRemoveEnumAttributeAtIndex(self.handle, index, attribute_kind(name)) }
    }

    pub fn remove_attribute(self, name: &str) {
        // SAFETY: the function is live.
        unsafe { LLVMRemoveEnumAttributeAtIndex(self.handle, WHOLE_FUNCTION, attribute_kind(name)) }
    }

    pub(super) fn attributes_at(self, index: c_uint) -> Vec<Handle> {
        // SAFETY: the function is live, and the vector has room for all.
        unsafe {
            let count = LLVMGetAttributeCountAtIndex(self.handle, index);
            let mut attributes = vec![null_mut(); count as usize];
            LLVMGetAttributesAtIndex(self.handle, index, attributes.as_mut_ptr());
            attributes
        }
    }

    fn blocks(self) -> Vec<Handle> {
        // SAFETY: the function is live.
        unsafe { list(LLVMGetFirstBasicBlock(self.handle), LLVMGetNextBasicBlock).collect() }
    }

    fn instructions_in(self, blocks: impl IntoIterator<Item = Handle>) -> Vec<Value<'m>> {
        // SAFETY: the blocks are this function's, and nothing changes during the walk.
        let of = |block| unsafe { list(LLVMGetFirstInstruction(block), LLVMGetNextInstruction) };
        let all = blocks.into_iter().flat_map(of);
        all.map(|handle| self.wrap(handle)).collect()
    }

    pub fn instructions(self) -> Vec<Value<'m>> {
        self.instructions_in(self.blocks())
    }

    pub fn entry_instructions(self) -> impl Iterator<Item = Value<'m>> {
        // SAFETY: the function is live.
        let entry = non_null(unsafe { LLVMGetFirstBasicBlock(self.handle) });
        self.instructions_in(entry).into_iter()
    }

    pub fn dynamic_allocas(self) -> Vec<Value<'m>> {
        let mut instructions = self.instructions();
        instructions.retain(|instruction| instruction.is_dynamic_alloca());
        instructions
    }

    /// A new local function like this one, with `extra` parameters and no code yet.
    pub fn sibling(self, suffix: &str, extra: &[Type<'m>], is_variadic: bool) -> Self {
        let name = c_string(&format!("{}.{suffix}", self.name()));
        let own = self.parameters();
        let types = own.iter().map(|parameter| parameter.type_of());
        let types: Vec<Handle> = (types.chain(extra.iter().copied()))
            .map(|it| it.handle)
            .collect();
        // SAFETY: the function is live, and the new one has a parameter for each of its own.
        let sibling = unsafe {
            let result = LLVMGetReturnType(LLVMGlobalGetValueType(self.handle));
            let count = types.len() as c_uint;
            let signature = LLVMFunctionType(result, types.as_ptr(), count, is_variadic.into());
            let handle = LLVMAddFunction(self.module.handle, name.as_ptr(), signature);
            LLVMSetLinkage(handle, INTERNAL_LINKAGE);
            LLVMSetFunctionCallConv(handle, self.convention());
            LLVMSetComdat(handle, LLVMGetComdat(self.handle));
            for index in (0..=own.len() as c_uint).chain([WHOLE_FUNCTION]) {
                for attribute in self.attributes_at(index) {
                    LLVMAddAttributeAtIndex(handle, index, attribute);
                }
            }
            Function::new(self.module, handle)
        };
        // What it says does not hold for the extra parameters.
        sibling.remove_attribute("memory");
        if let Some(section) = self.section() {
            sibling.set_section(&section);
        }
        sibling
    }

    /// Moves here the code and the debug information of `original`, whose sibling this is.
    pub fn take_code_of(self, original: Self) {
        // SAFETY: both are live, and this one has a parameter of the same type for each of those.
        unsafe {
            for block in original.blocks() {
                LLVMRemoveBasicBlockFromParent(block);
                LLVMAppendExistingBasicBlock(self.handle, block);
            }
            for (old, new) in original.parameters().into_iter().zip(self.parameters()) {
                LLVMReplaceAllUsesWith(old.handle, new.handle);
            }
            if let Some(subprogram) = non_null(LLVMGetSubprogram(original.handle)) {
                LLVMGlobalEraseMetadata(original.handle, DEBUG_INFORMATION);
                LLVMSetSubprogram(self.handle, subprogram);
            }
            if LLVMHasPersonalityFn(original.handle) != 0 {
                LLVMSetPersonalityFn(self.handle, LLVMGetPersonalityFn(original.handle));
            }
            LLVMSetGC(self.handle, LLVMGetGC(original.handle));
        }
    }
}
