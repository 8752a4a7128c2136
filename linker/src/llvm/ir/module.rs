//! An LLVM module, which owns its context.

use std::cell::RefCell;
use std::ffi::{CString, c_char, c_int, c_uint, c_void};
use std::ptr::null_mut;

use anyhow::{Result, bail, ensure};

use super::api::{Handle, llvm_functions, take_message};
use super::function::Function;

llvm_functions! {
    fn LLVMContextCreate() -> Handle;
    fn LLVMContextDispose(context: Handle);
    fn LLVMContextSetDiagnosticHandler(
        context: Handle,
        handler: unsafe extern "C" fn(Handle, *mut c_void),
        data: *mut c_void,
    );
    fn LLVMGetDiagInfoSeverity(diagnostic: Handle) -> c_int;
    fn LLVMGetDiagInfoDescription(diagnostic: Handle) -> *mut c_char;
    fn LLVMCreateMemoryBufferWithMemoryRangeCopy(data: *const u8, len: usize, name: *const c_char) -> Handle;
    fn LLVMParseIRInContext(context: Handle, buffer: Handle, module: *mut Handle, error: *mut *mut c_char) -> c_int;
    fn LLVMVerifyModule(module: Handle, action: c_int, error: *mut *mut c_char) -> c_int;
    fn LLVMGetModuleFlag(module: Handle, key: *const u8, len: usize) -> Handle;
    fn LLVMAddModuleFlag(module: Handle, on_conflict: c_int, key: *const u8, len: usize, value: Handle);
    fn LLVMMDStringInContext2(context: Handle, text: *const u8, len: usize) -> Handle;
    fn LLVMMetadataAsValue(context: Handle, metadata: Handle) -> Handle;
    fn LLVMIsAValueAsMetadata(value: Handle) -> Handle;
    fn LLVMGetOperand(user: Handle, index: c_uint) -> Handle;
    fn LLVMIsAConstantInt(value: Handle) -> Handle;
    fn LLVMConstIntGetZExtValue(constant: Handle) -> u64;
    fn LLVMGetFirstFunction(module: Handle) -> Handle;
    fn LLVMGetNextFunction(function: Handle) -> Handle;
}

const SEVERITY_ERROR: c_int = 0;
const CONFLICT_IS_ERROR: c_int = 0;
const VERIFIER_RETURNS_STATUS: c_int = 2;

type Errors = RefCell<Vec<String>>;

pub(super) struct Module {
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
        let some = |handle: Handle| Some(handle).filter(|handle| !handle.is_null());
        // SAFETY: the module is live, and each handle is tested for what it is taken to be.
        unsafe {
            let flag = some(LLVMGetModuleFlag(self.handle, key.as_ptr(), key.len()))?;
            let flag = some(LLVMIsAValueAsMetadata(LLVMMetadataAsValue(
                self.context,
                flag,
            )))?;
            let number = some(LLVMIsAConstantInt(LLVMGetOperand(flag, 0)))?;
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

    /// The functions that have bodies.
    pub fn definitions(&self) -> Vec<Function<'_>> {
        let some = |handle: Handle| Some(handle).filter(|handle| !handle.is_null());
        // SAFETY: the module is live, and each handle is one of its functions.
        unsafe {
            let first = some(LLVMGetFirstFunction(self.handle));
            std::iter::successors(first, |&function| some(LLVMGetNextFunction(function)))
                .map(|handle| Function::new(self, handle))
                .filter(Function::is_definition)
                .collect()
        }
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
