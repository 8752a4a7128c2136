//! Compiles C. gcc makes its own checks, and clang's bitcode takes the same path as Rust's.

mod flags;
mod unfit;
mod unit;
mod wide;

use std::path::{Path, PathBuf};

use anyhow::Result;
use stacklet_linker::Origin;

pub use self::flags::Flags;
use self::unit::Unit;
use super::Build;
use super::objects::Compiled;
use crate::cache::Shelf;
use crate::tools::{Tool, ask};
pub use crate::traps::Compiler;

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

impl Compiler {
    fn find(self) -> Result<PathBuf> {
        match self {
            Self::Gcc => Tool::Gcc.find(),
            Self::Clang => Tool::Clang.find(),
        }
    }
}

/// What all the C and assembly files of one build have in common.
pub(super) struct Setup<'a> {
    build: &'a Build<'a>,
    flags: &'a Flags,
    compiler: Compiler,
    program: PathBuf,
    /// What the compiler says of itself.
    version: String,
}

impl<'a> Setup<'a> {
    pub fn new(build: &'a Build<'a>, compiler: Compiler, flags: &'a Flags) -> Result<Self> {
        let program = compiler.find()?;
        Ok(Self {
            version: ask(&program, &["--version"])?,
            build,
            flags,
            compiler,
            program,
        })
    }

    /// Takes the object of `source` from `shelf`, or makes it and puts it there. The work is done in
    /// files that are named after `object`.
    pub fn compile(&self, source: &Path, object: &Path, shelf: &Shelf) -> Result<Compiled> {
        let mut unit = Unit::new(self, source, object)?;
        let key = unit.key();
        if let Some(compiled) = key.as_ref().and_then(|key| Compiled::get(shelf, key)) {
            return Ok(compiled);
        }
        let compiled = Compiled {
            object: self.generate(&mut unit, source),
            messages: unit.take_messages(),
        };
        // If a file was saved meanwhile, nobody knows which version the compiler read.
        if let Some(key) = key.filter(|key| unit.key().as_ref() == Some(key)) {
            compiled.put(shelf, &key);
        }
        Ok(compiled)
    }

    fn generate(&self, unit: &mut Unit<'_>, source: &Path) -> Result<Vec<u8>> {
        let is_c = unit.is_c();
        let text = (is_c && self.build.checks).then(|| unit.text());
        let mut more: Vec<&str> = Vec::new();
        if text.iter().any(|text| text.contains("no_split_stack")) {
            more.extend(match self.compiler {
                Compiler::Gcc => &GCC_INLINES_ON_REQUEST[..],
                Compiler::Clang => &CLANG_INLINES_ON_REQUEST,
            });
        }
        match (self.compiler, text) {
            (Compiler::Clang, _) if is_c => {
                more.push("-emit-llvm");
                let bitcode = unit.compile(&more)?;
                self.build.generate(&bitcode, source, Origin::Clang)
            }
            (Compiler::Gcc, Some(text)) => {
                if !declares_alloca_builtin(&text) {
                    more.extend(GCC_CLAMPS_ALLOCA);
                }
                unit.compile_and_mend(&more, &text)
            }
            _ => unit.compile(&more),
        }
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
