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
const PIC_RELOCATION: c_int = 2;
const SMALL_CODE_MODEL: c_int = 3;
const KERNEL_CODE_MODEL: c_int = 4;
const MEDIUM_CODE_MODEL: c_int = 5;
const LARGE_CODE_MODEL: c_int = 6;
const OBJECT_FILE: c_int = 1;

pub(super) struct Machine(Handle);

impl Machine {
    /// The image lies in the top 2 GiB, which only the kernel model and the large one can address.
    pub fn for_our_image(module: &Module) -> Result<Self> {
        match code_model(module) {
            LARGE_CODE_MODEL => Self::new(STATIC_RELOCATION, LARGE_CODE_MODEL),
            _ => Self::new(STATIC_RELOCATION, KERNEL_CODE_MODEL),
        }
    }

    /// The rest of the module's own target, such as soft float, is in its functions' attributes.
    pub fn as_module_says(module: &Module) -> Result<Self> {
        match module.number_flag("PIC Level") {
            Some(1..) => Self::new(PIC_RELOCATION, code_model(module)),
            _ => Self::new(STATIC_RELOCATION, code_model(module)),
        }
    }

    fn new(relocation: c_int, code_model: c_int) -> Result<Self> {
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
                relocation,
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

/// The flag numbers the models in a way of its own.
fn code_model(module: &Module) -> c_int {
    match module.number_flag("Code Model") {
        Some(2) => KERNEL_CODE_MODEL,
        Some(3) => MEDIUM_CODE_MODEL,
        Some(4) => LARGE_CODE_MODEL,
        _ => SMALL_CODE_MODEL,
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        // SAFETY: the machine is ours.
        unsafe { LLVMDisposeTargetMachine(self.0) }
    }
}
