//! LLVM's C interface, from the library in rustc's sysroot.

use std::ffi::{CStr, c_char, c_int, c_uint, c_void};
use std::sync::{Mutex, OnceLock};

use anyhow::{Context, Result, ensure};
use libloading::Library;

use crate::Toolchain;

/// Any of LLVM's opaque references.
pub(super) type Handle = *mut c_void;

static LIBRARY: OnceLock<Library> = OnceLock::new();

/// Declares functions of LLVM's. Each is looked up at its first call, which must follow [`load`].
macro_rules! llvm_functions {
    ($(fn $name:ident($($argument:ident: $type:ty),* $(,)?) $(-> $result:ty)?;)*) => {$(
        #[allow(non_snake_case, clippy::too_many_arguments)]
        unsafe fn $name($($argument: $type),*) $(-> $result)? {
            type Function = unsafe extern "C" fn($($type),*) $(-> $result)?;
            static FUNCTION: ::std::sync::OnceLock<Function> = ::std::sync::OnceLock::new();
            // SAFETY: the declaration matches LLVM's header, and the rest is the caller's promise.
            unsafe { FUNCTION.get_or_init(|| $crate::llvm::api::find(stringify!($name)))($($argument),*) }
        }
    )*};
}
pub(super) use llvm_functions;

llvm_functions! {
    fn LLVMGetVersion(major: *mut c_uint, minor: *mut c_uint, patch: *mut c_uint);
    fn LLVMInitializeX86TargetInfo();
    fn LLVMInitializeX86Target();
    fn LLVMInitializeX86TargetMC();
    fn LLVMInitializeX86AsmPrinter();
    fn LLVMInitializeX86AsmParser();
    fn LLVMParseCommandLineOptions(count: c_int, options: *const *const c_char, about: *const c_char);
    fn LLVMInstallFatalErrorHandler(handler: unsafe extern "C" fn(*const c_char));
    fn LLVMDisposeMessage(message: *mut c_char);
}

/// # Safety
///
/// `F` is the type of the function called `name`.
pub(super) unsafe fn find<F: Copy>(name: &str) -> F {
    let library = LIBRARY.get().expect("LLVM has been loaded");
    // SAFETY: the caller's promise. The library is never unloaded.
    *unsafe { library.get::<F>(name) }.unwrap_or_else(|_| panic!("rustc's LLVM has no {name}"))
}

/// Loads and sets up LLVM, once for the process.
pub(super) fn load(toolchain: &Toolchain) -> Result<()> {
    static LOADING: Mutex<()> = Mutex::new(());
    let _turn = LOADING.lock();
    if LIBRARY.get().is_some() {
        return Ok(());
    }
    // SAFETY: it is the library that rustc itself loads.
    let library = unsafe { Library::new(&toolchain.llvm) };
    let library = library.with_context(|| format!("cannot load {}", toolchain.llvm.display()))?;
    LIBRARY.get_or_init(|| library);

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
        major == toolchain.llvm_major,
        "{} is LLVM {major}, but rustc uses LLVM {}; reinstall the toolchain",
        toolchain.llvm.display(),
        toolchain.llvm_major,
    );
    Ok(())
}

/// LLVM cannot go on after this, and would end the process with a status that is not ours.
unsafe extern "C" fn exit_on_fatal_error(reason: *const c_char) {
    // SAFETY: LLVM passes a C string.
    let reason = unsafe { CStr::from_ptr(reason) }.to_string_lossy();
    eprintln!("stacklet: LLVM cannot generate code for this program: {reason}");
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
