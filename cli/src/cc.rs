//! `stacklet cc`: gcc with split stacks for Linux, and `linux/` in place of libgcc's runtime.

use anyhow::{Context, Result, bail, ensure};
use std::ffi::OsString;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};

use crate::sdk;
use crate::tools::{Tool, ask};

/// These follow the user's flags, so that they win.
const COMPILE: &[&str] = &[
    "-fsplit-stack",
    // Otherwise gcc pushes arguments that its check has not counted.
    "-maccumulate-outgoing-args",
    // Otherwise a caller may keep values in r10 and r11, which a split clobbers.
    "-fno-ipa-ra",
    // The linker cannot rewrite a prologue behind `endbr64`, nor that of a function whose calls
    // have moved to a cold section.
    "-fcf-protection=none",
    "-fno-reorder-blocks-and-partition",
    // Otherwise `pthread_cleanup_push` orders its handlers by stack address.
    "-fexceptions",
];

const LINK: &[&str] = &[
    "-Wl,--wrap=__libc_start_main,--wrap=__cxa_begin_catch",
    // The large stack, for frames that the linker does not leave to `__morestack_non_split`.
    // Only gold heeds it.
    "-Wl,--split-stack-adjust-size=1048576",
];

#[derive(clap::Args)]
#[command(after_help = "Examples:
  stacklet cc -O2 deep.c -o deep -pthread
  make CC='stacklet cc' CXX='stacklet cc'")]
pub struct Args {
    /// What you would give gcc. C++ sources are known by their names
    #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
    args: Vec<OsString>,
}

/// Runs gcc. A failure of gcc is passed on as gcc's own status, for build systems.
pub fn run(args: Args) -> Result<ExitCode> {
    let status = command(&args.args)?.status().context("cannot run gcc")?;
    let code = status.code().context("gcc was ended by a signal")?;
    Ok(ExitCode::from(code as u8))
}

/// The gcc command that `stacklet cc` runs for `args`. It builds the runtime if that is to be linked.
fn command(args: &[OsString]) -> Result<Command> {
    let gcc = Tool::Gcc.find()?;
    let root = sdk::root()?;
    let plan = Plan::of(&gcc, args)?;
    if plan.runs("cc1plus") {
        Tool::Gxx.find()?;
    }
    let links = plan.runs("collect2") && !plan.has("-r");

    let mut command = Command::new(&gcc);
    if links {
        for flag in ["-shared", "-static", "-static-pie"] {
            ensure!(
                !plan.has(flag),
                "{flag} is not supported: the runtime belongs in a program that is linked with \
                 glibc dynamically; leave it out, and make libraries with `-c` and `ar`"
            );
        }
        // These come first, out of reach of a `-x` and open to the user's own `-fuse-ld`.
        command.arg(runtime(&root)?).args(linker()?).args(LINK);
    }
    command.args(args).args(COMPILE);
    command.arg("-idirafter").arg(root.join("linux/include"));
    if links && Tool::Gxx.find().is_ok() {
        // Objects do not say whether they are C++.
        command.arg("-Wl,--push-state,--as-needed,-lstdc++,-lm,--pop-state");
    }
    Ok(command)
}

/// What `gcc -###` says that it would do. gcc knows best how to read its arguments.
struct Plan(String);

impl Plan {
    fn of(gcc: &Path, args: &[OsString]) -> Result<Self> {
        let output = Command::new(gcc).arg("-###").args(args).output();
        let output = output.context("cannot run gcc")?;
        Ok(Self(String::from_utf8_lossy(&output.stderr).into_owned()))
    }

    fn runs(&self, program: &str) -> bool {
        let commands = self.0.lines().filter_map(|line| line.strip_prefix(' '));
        commands
            .filter_map(|command| match command.strip_prefix('"') {
                Some(quoted) => quoted.split('"').next(),
                None => command.split(' ').next(),
            })
            .any(|path| Path::new(path).ends_with(program))
    }

    fn has(&self, flag: &str) -> bool {
        let lines = self.0.lines();
        let mut options = lines.filter_map(|line| line.strip_prefix("COLLECT_GCC_OPTIONS="));
        options.any(|options| options.split(' ').any(|it| it.trim_matches('\'') == flag))
    }
}

/// The flags that choose a linker that can give the large stack to callers of unchecked code. GNU
/// ld cannot. gold also serves `-flto`, and lld comes with Rust.
fn linker() -> Result<Vec<OsString>> {
    let sysroot = PathBuf::from(ask(&Tool::Rustc.find()?, &["--print", "sysroot"])?);
    let lld = sysroot.join("lib/rustlib/x86_64-unknown-linux-gnu/bin/gcc-ld");
    let choice = if which::which("ld.gold").is_ok() {
        "-fuse-ld=gold"
    } else if lld.is_dir() || which::which("ld.lld").is_ok() {
        "-fuse-ld=lld"
    } else {
        bail!("neither ld.gold nor ld.lld was found; install one with your package manager");
    };
    Ok(vec!["-B".into(), lld.into(), choice.into()])
}

/// Builds `linux/` if it has changed, and returns it as one object. The whole static library would
/// also bring Rust's own versions of libgcc's and libm's functions.
fn runtime(root: &Path) -> Result<PathBuf> {
    // The object's name is not cargo's choice, so each compiler and checkout needs its own folder.
    let mut digest = DefaultHasher::new();
    (root, ask(&Tool::Rustc.find()?, &["-vV"])?).hash(&mut digest);
    let target = sdk::cache()?.join(format!("linux/{:016x}", digest.finish()));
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
