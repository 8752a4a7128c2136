//! An LLVM module, which owns its context.

use std::cell::RefCell;
use std::ffi::{CStr, CString, c_int, c_void};
use std::ptr::null_mut;

use anyhow::{Result, bail, ensure};

use super::{Function, c_string, list, non_null, text};
use crate::llvm::api::take_message;
use crate::llvm::ffi::*;

const SEVERITY_ERROR: c_int = 0;
const CONFLICT_IS_ERROR: c_int = 0;
const VERIFIER_RETURNS_STATUS: c_int = 2;

type Errors = RefCell<Vec<String>>;

pub struct Module {
    pub context: Handle,
    pub handle: Handle,
    /// What LLVM reported on the side. It is boxed because the context points to it.
    errors: Box<Errors>,
}

impl Module {
    /// Reads bitcode or textual IR. `name` is for messages.
    pub fn parse(source: &[u8], name: &str) -> Result<Self> {
        let name = CString::new(name)?;
        // SAFETY: parsing takes the buffer, and the context, which `drop` frees, takes the module.
        unsafe {
            let mut module = Self {
                context: LLVMContextCreate(),
                handle: null_mut(),
                errors: Box::default(),
            };
            let errors = (&raw const *module.errors).cast_mut().cast();
            LLVMContextSetDiagnosticHandler(module.context, collect_error, errors);
            let buffer = LLVMCreateMemoryBufferWithMemoryRangeCopy(
                source.as_ptr(),
                source.len(),
                name.as_ptr(),
            );
            let mut error = null_mut();
            if LLVMParseIRInContext(module.context, buffer, &mut module.handle, &mut error) != 0 {
                bail!(take_message(error));
            }
            Ok(module)
        }
    }

    /// Fails if the module is not valid IR, on which code generation could crash.
    pub fn verify(&self) -> Result<()> {
        let mut message = null_mut();
        // SAFETY: the module is live, and LLVM always allocates the message.
        let (is_broken, message) = unsafe {
            let status = LLVMVerifyModule(self.handle, VERIFIER_RETURNS_STATUS, &mut message);
            (status != 0, take_message(message))
        };
        ensure!(!is_broken, "invalid LLVM IR: {message}");
        Ok(())
    }

    /// Fails if LLVM has reported an error on the side, as it does for inline assembly.
    pub fn check_errors(&self) -> Result<()> {
        let errors = self.errors.take();
        ensure!(errors.is_empty(), errors.join("\n"));
        Ok(())
    }

    /// The value of a module flag that is a number.
    pub fn number_flag(&self, key: &str) -> Option<u64> {
        // SAFETY: the module is live, and each handle is tested for what it is taken to be.
        unsafe {
            let flag = non_null(LLVMGetModuleFlag(self.handle, key.as_ptr(), key.len()))?;
            let flag = non_null(LLVMIsAValueAsMetadata(LLVMMetadataAsValue(
                self.context,
                flag,
            )))?;
            let number = non_null(LLVMIsAConstantInt(LLVMGetOperand(flag, 0)))?;
            Some(LLVMConstIntGetZExtValue(number))
        }
    }

    /// Sets a module flag, unless it has a value already.
    pub fn default_flag(&self, key: &str, value: &str) {
        // SAFETY: the module is live, and LLVM copies both strings.
        unsafe {
            if LLVMGetModuleFlag(self.handle, key.as_ptr(), key.len()).is_null() {
                let value = LLVMMDStringInContext2(self.context, value.as_ptr(), value.len());
                LLVMAddModuleFlag(
                    self.handle,
                    CONFLICT_IS_ERROR,
                    key.as_ptr(),
                    key.len(),
                    value,
                );
            }
        }
    }

    /// All functions, with bodies or without.
    pub fn functions(&self) -> Vec<Function<'_>> {
        // SAFETY: the module is live, and each handle is one of its functions.
        unsafe {
            list(LLVMGetFirstFunction(self.handle), LLVMGetNextFunction)
                .map(|handle| Function::new(self, handle))
                .collect()
        }
    }

    /// The functions that have bodies.
    pub fn definitions(&self) -> Vec<Function<'_>> {
        let mut functions = self.functions();
        functions.retain(Function::is_definition);
        functions
    }

    pub fn function(&self, name: &str) -> Option<Function<'_>> {
        // SAFETY: the module is live, and what it finds is one of its functions.
        unsafe {
            non_null(LLVMGetNamedFunction(self.handle, c_string(name).as_ptr()))
                .map(|handle| Function::new(self, handle))
        }
    }

    pub fn triple(&self) -> String {
        // SAFETY: the module is live, and its triple is a C string.
        unsafe { CStr::from_ptr(LLVMGetTarget(self.handle)) }
            .to_string_lossy()
            .into_owned()
    }

    /// Its assembly outside any function.
    pub fn assembly(&self) -> String {
        // SAFETY: the module is live, and LLVM gives the text's bytes and their count.
        unsafe { text(|len| LLVMGetModuleInlineAsm(self.handle, len)) }
    }

    pub fn append_assembly(&self, text: &str) {
        // SAFETY: the module is live, and copies the text.
        unsafe { LLVMAppendModuleInlineAsm(self.handle, text.as_ptr(), text.len()) }
    }
}

impl Drop for Module {
    fn drop(&mut self) {
        // SAFETY: nothing borrows from the module any more.
        unsafe { LLVMContextDispose(self.context) }
    }
}

unsafe extern "C" fn collect_error(diagnostic: Handle, errors: *mut c_void) {
    // SAFETY: `errors` is the box of the module whose context reports this.
    unsafe {
        if LLVMGetDiagInfoSeverity(diagnostic) == SEVERITY_ERROR {
            let description = take_message(LLVMGetDiagInfoDescription(diagnostic));
            (*errors.cast::<Errors>()).borrow_mut().push(description);
        }
    }
}
