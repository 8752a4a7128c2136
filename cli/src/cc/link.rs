//! What `stacklet cc` adds to a link.

use anyhow::{Context, Result, ensure};
use std::ffi::OsString;
use std::fs;
use std::hash::Hash;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::plan::Plan;
use crate::cache;
use crate::tools::{self, Tool};

/// The runtime hears of the program's own calls of these.
const WRAPPED: &str = "__libc_start_main __cxa_begin_catch setjmp _setjmp __sigsetjmp getcontext";

/// The runtime replaces these for the whole process. A static link needs `--wrap` for that.
const REPLACED: &str = "pthread_create thrd_create longjmp _longjmp siglongjmp __longjmp_chk vfork \
    setcontext swapcontext sigaction signal bsd_signal ssignal sysv_signal __sysv_signal sigset \
    siginterrupt";

/// What `linux/forward.s` looks for in the program.
const EXPORTED: &str = "__morestack __morestack_large_model __morestack_allocate_stack_space \
    __stacklet_cross __stacklet_allocate_array __stacklet_alloca_limit __stacklet_landed stacklet_count";

/// The flags that link the runtime, or what stands in for it where the output `may_split` no stack
/// or is a library.
pub fn runtime(plan: &Plan, root: &Path, may_split: bool) -> Result<Vec<OsString>> {
    let mut flags = Vec::new();
    if plan.has("-fuse-ld=lld") && which::which("ld.lld").is_err() {
        flags.extend(["-B".into(), tools::rustc()?.tool("gcc-ld")?.into()]);
    }
    if ["-m32", "-mx32", "-m16"].iter().any(|flag| plan.has(flag)) {
        return Ok(flags);
    }
    ensure!(
        !(may_split && plan.tells_linker(&["--no-eh-frame-hdr"])),
        "--no-eh-frame-hdr cannot be honoured: without that table, `pthread_exit` would skip \
         cleanup handlers on split stacks"
    );
    let mut for_each = |names: &str, flag: &str| {
        let names = names.split_whitespace();
        flags.extend(names.map(|name| OsString::from(format!("-Wl,{flag}{name}"))));
    };
    let object = if may_split && !plan.is_shared() {
        for_each(WRAPPED, "--wrap=");
        match plan.is_static() {
            true => for_each(REPLACED, "--wrap="),
            false => for_each(EXPORTED, "--export-dynamic-symbol=__stacklet_exported_"),
        }
        build_runtime(root, plan.is_static())?
    } else {
        // gcc asks for this whenever it links with -fsplit-stack.
        let wraps_threads = may_split && !plan.has("-fno-split-stack");
        if wraps_threads {
            for_each("pthread_create", "--wrap=");
        }
        assemble_forwarders(root, wraps_threads)?
    };
    // As an input of gcc's, it would change the names of files such as those of `--coverage`.
    flags.extend(["-Xlinker".into(), object.into()]);
    Ok(flags)
}

/// What g++ would add. Objects do not say whether they are C++, so any link may get it.
pub fn cxx_libraries(plan: &Plan) -> Option<String> {
    let refusals = [
        "-nostdlib",
        "-nodefaultlibs",
        "-nostdlib++",
        "-m32",
        "-mx32",
    ];
    if refusals.iter().any(|flag| plan.has(flag)) || Tool::Gxx.find().is_err() {
        return None;
    }
    let library = match plan.has("-static-libstdc++") {
        true => "-l:libstdc++.a",
        false => "-lstdc++",
    };
    Some(format!(
        "-Wl,--push-state,--as-needed,{library},-lm,--pop-state"
    ))
}

/// A folder of the cache for a small file that depends on `what`.
pub fn folder_for(what: impl Hash) -> Result<PathBuf> {
    cache::version_folder("linux-parts", &cache::digest(what))
}

fn assemble_forwarders(root: &Path, wraps_threads: bool) -> Result<PathBuf> {
    let source = root.join("linux/forward.s");
    let folder = folder_for((fs::read(&source)?, wraps_threads))?;
    let object = folder.join("forward.o");
    if !object.exists() {
        let draft = tempfile::NamedTempFile::new_in(&folder)?;
        let mut gcc = Command::new(Tool::Gcc.find()?);
        gcc.arg(format!(
            "-Wa,--defsym,wraps_threads={}",
            u8::from(wraps_threads)
        ));
        gcc.arg("-c").arg(&source).arg("-o").arg(draft.path());
        ensure!(
            gcc.status()?.success(),
            "cannot assemble {}",
            source.display()
        );
        draft.persist(&object)?;
    }
    Ok(object)
}

/// Builds `linux/` if it has changed, and returns it as one object. The whole static library would
/// also bring Rust's own versions of libgcc's and libm's functions.
fn build_runtime(root: &Path, is_static: bool) -> Result<PathBuf> {
    // The object's name is not cargo's choice, so each compiler and checkout needs its own folder.
    let version = cache::digest((root, &tools::rustc()?.identity, is_static));
    let target = cache::version_folder("linux", &version)?;
    let object = target.join("runtime.o");
    if !object.exists() {
        eprintln!("stacklet: building the runtime for Linux, once");
    }
    let mut emit = OsString::from("obj=");
    emit.push(&object);

    let mut cargo = Command::new(Tool::Cargo.find()?);
    cargo
        .args(["rustc", "--quiet", "--release", "--locked"])
        .arg("--target=x86_64-unknown-linux-gnu")
        .args(is_static.then_some("--features=static"))
        .arg("--target-dir")
        .arg(&target)
        .args(["--", "--emit"])
        .arg(emit)
        .current_dir(root.join("linux"))
        .env("CARGO_ENCODED_RUSTFLAGS", "")
        .env("CARGO_INCREMENTAL", "0")
        // Under make, these name a job server whose pipe we may not have been given.
        .env_remove("MAKEFLAGS")
        .env_remove("MFLAGS")
        .stdin(Stdio::null())
        .stdout(Stdio::null());
    let status = cargo.status().context("cannot run cargo")?;
    ensure!(
        status.success(),
        "cannot build the runtime; cargo's message is above"
    );

    Ok(object)
}
