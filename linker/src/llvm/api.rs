//! Loads rustc's LLVM, and sets it up.

use std::ffi::{CStr, c_char, c_int};
use std::path::Path;
use std::sync::{Mutex, OnceLock};

use anyhow::{Context, Result, ensure};
use libloading::Library;

use super::ffi::*;
use crate::untested;

static LIBRARY: OnceLock<Library> = OnceLock::new();
/// For the failures that end the process, which have no other way to know which LLVM is loaded.
pub(super) static REMARK: OnceLock<String> = OnceLock::new();

/// # Safety
///
/// `F` is the type of the function called `name`.
pub(super) unsafe fn find<F: Copy>(name: &str) -> F {
    let library = LIBRARY.get().expect("LLVM has been loaded");
    // SAFETY: the caller's promise. The library is never unloaded.
    *unsafe { library.get::<F>(name) }
        .unwrap_or_else(|_| fail(&format!("rustc's LLVM has no {name}")))
}

/// Loads and sets up LLVM, once for the process.
pub(super) fn load(path: &Path, expected_major: u32) -> Result<()> {
    static LOADING: Mutex<()> = Mutex::new(());
    let _turn = LOADING.lock();
    if LIBRARY.get().is_some() {
        return Ok(());
    }
    // SAFETY: it is the library that rustc itself loads.
    let library = unsafe { Library::new(path) };
    let library = library.with_context(|| format!("cannot load {}", path.display()))?;
    LIBRARY.get_or_init(|| library);
    REMARK.get_or_init(|| untested::remark(expected_major));

    let options = [
        c"stacklet",
        // Otherwise LLVM pushes outgoing arguments, and its checks do not count them.
        c"-no-x86-call-frame-opt",
        // Otherwise an unreachable block is empty, and seems to the proof to run into the next.
        c"-trap-unreachable",
    ]
    .map(CStr::as_ptr);
    let [mut major, mut minor, mut patch] = [0; 3];
    // SAFETY: this is the set-up that LLVM asks for, before any other use.
    unsafe {
        LLVMGetVersion(&mut major, &mut minor, &mut patch);
        LLVMInstallFatalErrorHandler(exit_on_fatal_error);
        LLVMInitializeX86TargetInfo();
        LLVMInitializeX86Target();
        LLVMInitializeX86TargetMC();
        LLVMInitializeX86AsmPrinter();
        LLVMInitializeX86AsmParser();
        LLVMParseCommandLineOptions(options.len() as c_int, options.as_ptr(), c"".as_ptr());
    }
    ensure!(
        major == expected_major,
        "{} is LLVM {major}, but rustc uses LLVM {}; reinstall the toolchain",
        path.display(),
        expected_major,
    );
    Ok(())
}

/// LLVM cannot go on after this, and would end the process with a status that is not ours.
unsafe extern "C" fn exit_on_fatal_error(reason: *const c_char) {
    // SAFETY: LLVM passes a C string.
    let reason = unsafe { CStr::from_ptr(reason) }.to_string_lossy();
    fail(&format!(
        "LLVM cannot generate code for this program: {reason}"
    ));
}

fn fail(message: &str) -> ! {
    eprintln!(
        "stacklet: {message}{}",
        REMARK.get().map_or("", String::as_str)
    );
    std::process::exit(125);
}

/// Copies and frees a string that LLVM has allocated.
///
/// # Safety
///
/// `message` is such a string, and is not used again.
pub(super) unsafe fn take_message(message: *mut c_char) -> String {
    // SAFETY: the caller's promise.
    unsafe {
        let text = CStr::from_ptr(message)
            .to_string_lossy()
            .trim_end()
            .to_owned();
        LLVMDisposeMessage(message);
        text
    }
}
