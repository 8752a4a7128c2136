//! Compiles C. gcc makes its own checks, and clang's bitcode takes the same path as Rust's.

mod unit;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use stacklet_linker::Origin;

use self::unit::Unit;
use super::Build;
use crate::tools::{Tool, ask};
pub use crate::traps::Compiler;
use crate::traps::{self, Target};

/// Before the user's flags, which may override them.
const DEFAULTS: [&str; 6] = [
    "-g",
    "-ffunction-sections",
    "-fdata-sections",
    // A red zone would only make the reserve larger.
    "-mno-red-zone",
    // There is only one module, whatever -fPIC makes the compiler think.
    "-ftls-model=local-exec",
    // The kernel code model would look for the stack protector's canary at %gs.
    "-mstack-protector-guard-reg=fs",
];
/// The image lies in the top 2 GiB.
const ADDRESSING: [&str; 2] = ["-mcmodel=kernel", "-fno-pie"];
const POSITION_INDEPENDENT: [&str; 4] = ["-fpic", "-fPIC", "-fpie", "-fPIE"];

/// Otherwise an unreachable block is empty, and seems to the proof to run into the next.
const GCC_ENDS_UNREACHABLE_BLOCKS: [&str; 2] = [
    "-fsanitize=unreachable",
    "-fsanitize-undefined-trap-on-error",
];

/// For a file with `no_split_stack` in it: inline only what is declared `inline`. Both compilers
/// would otherwise take checked functions into unchecked ones, and their checks would be gone.
const GCC_INLINES_ON_REQUEST: [&str; 3] = [
    "-fno-inline-functions",
    "-fno-inline-small-functions",
    "-fno-inline-functions-called-once",
];
const CLANG_INLINES_ON_REQUEST: [&str; 1] = ["-finline-hint-functions"];

/// gcc rounds a size up before it checks it, which wraps the very largest round to nothing. No
/// budget allows 2^62 bytes either. `<alloca.h>` defines `alloca` as this built-in.
const GCC_CLAMPS_ALLOCA: [&str; 1] = [
    "-D__builtin_alloca(bytes)=__builtin_alloca(__extension__({ \
     __SIZE_TYPE__ __stacklet_bytes = (bytes); \
     __stacklet_bytes < 1UL << 62 ? __stacklet_bytes : 1UL << 62; }))",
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

    /// Names the flags that will have no effect.
    pub fn report_overridden(&self, compiler: Compiler) {
        traps::report_overridden(compiler, Target::Kernel, &self.compile);
    }

    /// Everything to tell `compiler` but the files.
    pub fn for_compiler(&self, compiler: Compiler, checks: bool) -> Vec<&str> {
        let own = || self.compile.iter().map(String::as_str);
        let mut all = DEFAULTS.to_vec();
        if !own().any(|flag| POSITION_INDEPENDENT.contains(&flag)) {
            all.extend(ADDRESSING);
        }
        all.extend(own().filter(|&flag| flag != "-fsplit-stack"));
        all.extend(traps::cures(compiler, Target::Kernel));
        if compiler == Compiler::Gcc {
            all.extend(GCC_ENDS_UNREACHABLE_BLOCKS);
            // In this model gcc finds the GOT by way of r11, over a variadic function's arguments.
            let is_large = own().any(|flag| flag == "-mcmodel=large");
            all.extend(is_large.then_some("-fno-pic"));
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
    let mut unit = Unit::new(build, compiler, flags, source)?;
    let is_c = source.extension().is_some_and(|extension| extension == "c");
    let text = (is_c && build.checks)
        .then(|| unit.preprocess())
        .transpose()?;
    if text
        .as_ref()
        .is_some_and(|it| it.contains("no_split_stack"))
    {
        unit.add(match compiler {
            Compiler::Gcc => &GCC_INLINES_ON_REQUEST,
            Compiler::Clang => &CLANG_INLINES_ON_REQUEST,
        });
    }
    match (compiler, text) {
        (Compiler::Clang, _) if is_c => {
            unit.add(&["-emit-llvm"]);
            build.compile_module(&unit.compile(object)?, source, Origin::Clang, object)
        }
        (Compiler::Gcc, Some(text)) => {
            if !declares_alloca_builtin(&text) {
                unit.add(&GCC_CLAMPS_ALLOCA);
            }
            unit.compile_and_mend(&text, object)
        }
        _ => unit.compile(object).map(drop),
    }
}

/// Old programs make `alloca` a macro and then declare it, which our own macro would break.
fn declares_alloca_builtin(text: &str) -> bool {
    let mut mentions = text.match_indices("__builtin_alloca");
    mentions.any(|(at, _)| text[..at].trim_end().ends_with('*'))
}

/// gcc's archive of routines such as `__muldc3`. Rust brings the common ones, so it is optional.
pub(super) fn helper_routines() -> Option<PathBuf> {
    let path = PathBuf::from(ask(&Tool::Gcc.find().ok()?, &["-print-libgcc-file-name"]).ok()?);
    path.is_file().then_some(path)
}
