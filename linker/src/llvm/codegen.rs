//! From a module to an object.

use std::ffi::{CStr, c_int};
use std::ptr::null_mut;

use anyhow::{Result, bail};

use super::ir::Module;
use crate::llvm::api::take_message;
use crate::llvm::ffi::*;

/// LLVM refuses split stacks on the triples that name no system.
const TRIPLE: &CStr = c"x86_64-unknown-linux-gnu";
const DEFAULT_LEVEL: c_int = 2;
const STATIC_RELOCATION: c_int = 1;
const KERNEL_CODE_MODEL: c_int = 4;
const LARGE_CODE_MODEL: c_int = 6;
/// The same model, as a module's flag numbers it.
const LARGE_IN_FLAG: u64 = 4;
const OBJECT_FILE: c_int = 1;

pub(super) struct Machine(Handle);

impl Machine {
    /// The image lies in the top 2 GiB, which only the kernel model and the large one can address.
    pub fn for_module(module: &Module) -> Result<Self> {
        let code_model = match module.number_flag("Code Model") {
            Some(LARGE_IN_FLAG) => LARGE_CODE_MODEL,
            _ => KERNEL_CODE_MODEL,
        };
        let (mut target, mut error) = (null_mut(), null_mut());
        // SAFETY: the x86 target has been set up, and `drop` frees the machine.
        unsafe {
            if LLVMGetTargetFromTriple(TRIPLE.as_ptr(), &mut target, &mut error) != 0 {
                bail!(take_message(error));
            }
            Ok(Self(LLVMCreateTargetMachine(
                target,
                TRIPLE.as_ptr(),
                c"x86-64".as_ptr(),
                c"".as_ptr(),
                DEFAULT_LEVEL,
                STATIC_RELOCATION,
                code_model,
            )))
        }
    }

    /// Gives `module` this machine's triple and data layout, which a `.ll` file may leave out.
    pub fn adopt(&self, module: &Module) {
        // SAFETY: both handles are live, and the module copies the layout.
        unsafe {
            let layout = LLVMCreateTargetDataLayout(self.0);
            LLVMSetTarget(module.handle, TRIPLE.as_ptr());
            LLVMSetModuleDataLayout(module.handle, layout);
            LLVMDisposeTargetData(layout);
        }
    }

    /// Runs passes, named as for `opt -passes`. Without a machine to say that two functions'
    /// features agree, LLVM 23 inlines nothing.
    pub fn run_passes(&self, module: &Module, passes: &CStr) {
        // SAFETY: both handles are live.
        let error = unsafe {
            let options = LLVMCreatePassBuilderOptions();
            let error = LLVMRunPasses(module.handle, passes.as_ptr(), self.0, options);
            LLVMDisposePassBuilderOptions(options);
            error
        };
        assert!(error.is_null(), "LLVM does not know {passes:?}");
    }

    pub fn emit(&self, module: &Module) -> Result<Vec<u8>> {
        let (mut error, mut buffer) = (null_mut(), null_mut());
        // SAFETY: both handles are live, and the buffer is copied before it is freed.
        let object = unsafe {
            if LLVMTargetMachineEmitToMemoryBuffer(
                self.0,
                module.handle,
                OBJECT_FILE,
                &mut error,
                &mut buffer,
            ) != 0
            {
                bail!(take_message(error));
            }
            let bytes =
                std::slice::from_raw_parts(LLVMGetBufferStart(buffer), LLVMGetBufferSize(buffer));
            let object = bytes.to_vec();
            LLVMDisposeMemoryBuffer(buffer);
            object
        };
        module.check_errors()?;
        Ok(object)
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        // SAFETY: the machine is ours.
        unsafe { LLVMDisposeTargetMachine(self.0) }
    }
}
