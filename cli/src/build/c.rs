//! Compiles C. gcc makes its own checks, and clang's bitcode takes the same path as Rust's.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use stacklet_linker::Origin;

use super::Build;
use crate::tools::{Tool, ask};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Compiler {
    Gcc,
    Clang,
}

/// Before the user's flags, which may override them.
const DEFAULTS: [&str; 5] = [
    "-g",
    "-ffunction-sections",
    "-fdata-sections",
    // A red zone would only make the reserve larger.
    "-mno-red-zone",
    // The kernel code model would look for the stack protector's canary at %gs.
    "-mstack-protector-guard-reg=fs",
];
/// The image lies in the top 2 GiB.
const ADDRESSING: [&str; 2] = ["-mcmodel=kernel", "-fno-pie"];
const POSITION_INDEPENDENT: [&str; 4] = ["-fpic", "-fPIC", "-fpie", "-fPIE"];

/// After the user's flags. Every function must start with its check, and reach us as code.
const REQUIRED: [&str; 3] = [
    "-fcf-protection=none",
    "-fno-lto",
    "-fasynchronous-unwind-tables",
];
const REQUIRED_OF_GCC: [&str; 2] = [
    // Otherwise gcc pushes outgoing arguments, and its checks do not count them.
    "-maccumulate-outgoing-args",
    // Otherwise callers keep values in r10 and r11, which a split loses.
    "-fno-ipa-ra",
];

/// The libraries whose functions, as far as we have them, are in our libc.
const BUILT_IN_LIBRARIES: [&str; 4] = ["c", "m", "pthread", "rt"];

impl Compiler {
    fn find(self) -> Result<PathBuf> {
        match self {
            Self::Gcc => Tool::Gcc.find(),
            Self::Clang => Tool::Clang.find(),
        }
    }
}

/// The user's `--cflags`.
#[derive(Default)]
pub struct Flags {
    compile: Vec<String>,
    libraries: Vec<String>,
    library_folders: Vec<PathBuf>,
}

impl Flags {
    pub fn parse(lines: &[impl AsRef<str>]) -> Result<Self> {
        let mut flags = Self::default();
        for line in lines {
            let words =
                shlex::split(line.as_ref()).context("--cflags has a quote that is not closed")?;
            let mut words = words.into_iter();
            while let Some(word) = words.next() {
                let mut operand = || match &word[2..] {
                    "" => words
                        .next()
                        .with_context(|| format!("{word} in --cflags needs a name")),
                    attached => Ok(attached.to_owned()),
                };
                match word.get(..2) {
                    Some("-l") => flags.libraries.push(operand()?),
                    Some("-L") => flags.library_folders.push(operand()?.into()),
                    _ => flags.compile.push(word),
                }
            }
        }
        Ok(flags)
    }

    /// The archives that `-l` names.
    pub fn libraries(&self, compiler: Compiler) -> Result<Vec<PathBuf>> {
        let names = self.libraries.iter();
        let names = names.filter(|name| !BUILT_IN_LIBRARIES.contains(&name.as_str()));
        names
            .map(|name| self.find_library(name, compiler))
            .collect()
    }

    fn find_library(&self, name: &str, compiler: Compiler) -> Result<PathBuf> {
        let file = format!("lib{name}.a");
        let mut candidates = self.library_folders.iter().map(|folder| folder.join(&file));
        if let Some(path) = candidates.find(|path| path.is_file()) {
            return Ok(path);
        }
        let path = PathBuf::from(ask(
            &compiler.find()?,
            &[&format!("-print-file-name={file}")],
        )?);
        ensure!(
            path.is_absolute(),
            "there is no {file} for -l{name}; install it, or add its folder with -L"
        );
        Ok(path)
    }

    /// Everything to tell `compiler` but the files.
    pub fn for_compiler(&self, compiler: Compiler, checks: bool) -> Vec<&str> {
        let own = || self.compile.iter().map(String::as_str);
        let mut all = DEFAULTS.to_vec();
        if !own().any(|flag| POSITION_INDEPENDENT.contains(&flag)) {
            all.extend(ADDRESSING);
        }
        all.extend(
            own()
                .filter(|&flag| flag != "-fsplit-stack")
                .chain(REQUIRED),
        );
        if compiler == Compiler::Gcc {
            all.extend(REQUIRED_OF_GCC);
        }
        all.extend(checks.then_some("-fsplit-stack"));
        all
    }
}

pub(super) fn compile(
    build: &Build<'_>,
    compiler: Compiler,
    flags: &Flags,
    source: &Path,
    object: &Path,
) -> Result<()> {
    let is_c = source.extension().is_some_and(|extension| extension == "c");
    let makes_bitcode = compiler == Compiler::Clang && is_c;
    let program = compiler.find()?;
    let mut command = Command::new(&program);
    command.args(flags.for_compiler(compiler, build.checks));
    command.args(makes_bitcode.then_some("-emit-llvm"));
    if compiler == Compiler::Clang {
        command.arg("-Wno-unused-command-line-argument");
    }
    for headers in ["include", "libc/include"] {
        command.arg("-I").arg(build.sdk.join(headers));
    }
    // A name that starts with - or @ would be taken for an option.
    let is_option = matches!(source.as_os_str().as_encoded_bytes(), [b'-' | b'@', ..]);
    let source = Path::new(if is_option { "." } else { "" }).join(source);
    command.arg("-c").arg(&source).arg("-o").arg(object);

    // Standard output is the program's alone.
    let status = command
        .stdin(Stdio::null())
        .stdout(std::io::stderr())
        .status();
    let status = status.with_context(|| format!("cannot run {}", program.display()))?;
    ensure!(status.success(), "{} does not compile", source.display());
    let output = fs::read(object).context("the compiler wrote no object; check --cflags")?;
    if makes_bitcode {
        build.compile_module(&output, &source, Origin::Clang, object)?;
    }
    Ok(())
}

/// gcc's archive of routines such as `__muldc3`. Rust brings the common ones, so it is optional.
pub(super) fn helper_routines() -> Option<PathBuf> {
    let path = PathBuf::from(ask(&Tool::Gcc.find().ok()?, &["-print-libgcc-file-name"]).ok()?);
    path.is_file().then_some(path)
}
