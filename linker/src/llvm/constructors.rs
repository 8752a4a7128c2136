//! Puts constructors and destructors where the C library looks for them.
//!
//! Through its C interface, LLVM would emit the obsolete `.ctors` and `.dtors` sections.

use std::ffi::CStr;

use super::ir::{INTERNAL_LINKAGE, Module, c_string};
use crate::llvm::ffi::*;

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
