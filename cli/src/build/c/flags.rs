//! The user's `--cflags`, and the flags that go around them.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use super::{Compiler, unfit};
use crate::run::Cpu;
use crate::tools::ask;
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
const GCC_ENDS_UNREACHABLE_BLOCKS: &str = "-fsanitize=unreachable";
/// It ends them with one instruction, but would do the same for a sanitizer that the user asked for.
const GCC_TRAPS: &str = "-fsanitize-undefined-trap-on-error";

/// A response file may name itself.
const MOST_RESPONSE_FILES: usize = 1000;

/// The libraries whose functions, as far as we have them, are in our libc.
const BUILT_IN_LIBRARIES: [&str; 4] = ["c", "m", "pthread", "rt"];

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
        let mut words = words(lines)?.into_iter();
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
        Ok(flags)
    }

    /// Refuses the flags that cannot work, and names those that will have no effect.
    pub fn judge(&self, compiler: Compiler) -> Result<()> {
        unfit::judge(&self.compile)?;
        traps::report_overridden(compiler, Target::Kernel, &self.compile);
        Ok(())
    }

    /// Puts the flag that is to blame, if one is, in place of a link's list of missing symbols.
    pub fn explain(&self, failed_link: anyhow::Error) -> anyhow::Error {
        unfit::blame(&self.compile, &format!("{failed_link:#}")).unwrap_or(failed_link)
    }

    /// Makes `-march=native` mean `cpu`. The compiler would take it for the one that it runs on.
    pub fn aim_at(&mut self, cpu: Cpu) -> Result<()> {
        let is_arch = |flag: &&String| flag.starts_with("-march=");
        let last = self.compile.iter().rfind(is_arch);
        if last.is_some_and(|flag| flag == "-march=native") {
            self.compile.retain(|flag| !is_arch(&flag));
            // In front, so that a flag such as -mno-avx2 wins, as it does over -march.
            self.compile.splice(..0, cpu.compiler_flags()?);
        }
        Ok(())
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
        all.extend(own().filter(|&flag| flag != "-fsplit-stack"));
        all.extend(traps::cures(compiler, Target::Kernel));
        if compiler == Compiler::Gcc {
            all.push(GCC_ENDS_UNREACHABLE_BLOCKS);
            let sanitizes = own().any(|flag| flag.starts_with("-fsanitize="));
            all.extend((!sanitizes).then_some(GCC_TRAPS));
            // In this model gcc finds the GOT by way of r11, over a variadic function's arguments.
            let is_large = own().any(|flag| flag == "-mcmodel=large");
            all.extend(is_large.then_some("-fno-pic"));
        }
        all.extend(checks.then_some("-fsplit-stack"));
        all
    }
}

/// Splits `lines` as a shell would, and puts the words of each `@FILE` in its place.
fn words(lines: &[impl AsRef<str>]) -> Result<Vec<String>> {
    let split = |text: &str| shlex::split(text).context("--cflags has a quote that is not closed");
    let mut words = Vec::new();
    for line in lines {
        words.extend(split(line.as_ref())?);
    }
    for _ in 0..MOST_RESPONSE_FILES {
        let is_file =
            |word: &String| word.starts_with('@') && fs::exists(&word[1..]).is_ok_and(|it| it);
        let Some(at) = words.iter().position(is_file) else {
            return Ok(words);
        };
        let text = crate::build::inputs::read_text(words[at][1..].as_ref())?;
        let text = String::from_utf8_lossy(&text).replace("\r\n", "\n");
        words.splice(at..=at, split(&text)?);
    }
    anyhow::bail!("the @ files in --cflags name each other without end")
}
