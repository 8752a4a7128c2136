//! Puts constructors and destructors where the C library looks for them.
//!
//! Through its C interface, LLVM would emit the obsolete `.ctors` and `.dtors` sections.

use std::ffi::{CStr, c_char, c_int, c_uint};

use super::api::{Handle, llvm_functions};
use super::function::{INTERNAL_LINKAGE, c_string};
use super::module::Module;

llvm_functions! {
    fn LLVMGetNamedGlobal(module: Handle, name: *const c_char) -> Handle;
    fn LLVMAddGlobal(module: Handle, of: Handle, name: *const c_char) -> Handle;
    fn LLVMDeleteGlobal(global: Handle);
    fn LLVMGetInitializer(global: Handle) -> Handle;
    fn LLVMSetInitializer(global: Handle, value: Handle);
    fn LLVMSetLinkage(global: Handle, linkage: c_int);
    fn LLVMSetSection(global: Handle, section: *const c_char);
    fn LLVMGetAggregateElement(constant: Handle, index: c_uint) -> Handle;
    fn LLVMIsAConstantInt(value: Handle) -> Handle;
    fn LLVMIsNull(constant: Handle) -> c_int;
    fn LLVMConstIntGetZExtValue(constant: Handle) -> u64;
    fn LLVMTypeOf(value: Handle) -> Handle;
}

const LISTS: [(&CStr, &str); 2] = [
    (c"llvm.global_ctors", ".init_array"),
    (c"llvm.global_dtors", ".fini_array"),
];
const DEFAULT_PRIORITY: u64 = 65535;

pub(super) fn lower(module: &Module) {
    for (name, section) in LISTS {
        // SAFETY: the module is live and valid, so each entry is a priority, a function and a key.
        unsafe {
            let list = LLVMGetNamedGlobal(module.handle, name.as_ptr());
            if list.is_null() || LLVMGetInitializer(list).is_null() {
                continue;
            }
            let entries = (0..).map(|at| LLVMGetAggregateElement(LLVMGetInitializer(list), at));
            for entry in entries.take_while(|entry| !entry.is_null()) {
                let [priority, function] = [0, 1].map(|at| LLVMGetAggregateElement(entry, at));
                if LLVMIsAConstantInt(priority).is_null() || LLVMIsNull(function) != 0 {
                    continue;
                }
                let section = match LLVMConstIntGetZExtValue(priority) {
                    DEFAULT_PRIORITY.. => section.to_owned(),
                    priority => format!("{section}.{priority}"),
                };
                let slot = LLVMAddGlobal(module.handle, LLVMTypeOf(function), c"".as_ptr());
                LLVMSetInitializer(slot, function);
                LLVMSetLinkage(slot, INTERNAL_LINKAGE);
                LLVMSetSection(slot, c_string(&section).as_ptr());
            }
            LLVMDeleteGlobal(list);
        }
    }
}
