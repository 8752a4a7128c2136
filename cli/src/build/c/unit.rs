//! The compiler's runs over one source file.

use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use anyhow::{Context, Result, ensure};

use super::{Compiler, Flags};
use crate::build::Build;
use crate::output;
use crate::traps::gcc;

pub struct Unit {
    program: PathBuf,
    flags: Vec<OsString>,
    source: PathBuf,
}

impl Unit {
    pub fn new(build: &Build<'_>, compiler: Compiler, own: &Flags, source: &Path) -> Result<Self> {
        // A name that starts with - or @ would be taken for an option.
        let is_option = matches!(source.as_os_str().as_encoded_bytes(), [b'-' | b'@', ..]);
        let mut unit = Self {
            program: compiler.find()?,
            flags: Vec::new(),
            source: Path::new(if is_option { "." } else { "" }).join(source),
        };
        unit.add(&own.for_compiler(compiler, build.checks));
        if compiler == Compiler::Clang {
            unit.add(&["-Wno-unused-command-line-argument"]);
        }
        for headers in ["include", "libc/include"] {
            unit.flags
                .extend(["-I".into(), build.sdk.join(headers).into()]);
        }
        Ok(unit)
    }

    pub fn add(&mut self, flags: &[&str]) {
        self.flags.extend(flags.iter().map(OsString::from));
    }

    fn command(&self) -> Command {
        let mut command = Command::new(&self.program);
        command.args(&self.flags).stdin(Stdio::null());
        command
    }

    fn run(&self, command: &mut Command) -> Result<Output> {
        let output = command.output();
        output.with_context(|| format!("cannot run {}", self.program.display()))
    }

    /// Runs `command` to make `product`, with the compiler's messages going to the user.
    fn make(&self, command: &mut Command, product: &Path) -> Result<Vec<u8>> {
        // Standard output is the program's alone.
        command.stdout(std::io::stderr()).stderr(Stdio::inherit());
        let status = self.run(command.arg("-o").arg(product))?.status;
        ensure!(
            status.success(),
            "{} does not compile",
            self.source.display()
        );
        fs::read(product).context("the compiler wrote no object; check --cflags")
    }

    /// The text that the compiler will see. Its errors are left for the next run to show.
    pub fn preprocess(&self) -> Result<String> {
        let output = self.run(self.command().arg("-E").arg(&self.source))?;
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    /// Writes `object`, and returns its bytes.
    pub fn compile(&self, object: &Path) -> Result<Vec<u8>> {
        self.make(self.command().arg("-c").arg(&self.source), object)
    }

    /// Writes `object` by way of gcc's assembly, which is mended. `text` is the preprocessor's.
    pub fn compile_and_mend(&self, text: &str, object: &Path) -> Result<()> {
        let path = object.with_extension("s");
        let mended = gcc::mended_assembly(text, |more| {
            self.make(self.command().args(more).arg("-S").arg(&self.source), &path)
        })?;
        output::write(&path, mended)?;

        let mut command = self.command();
        // gcc has already written the debug information, and the assembler must add none.
        command.args(["-g0", "-x", "assembler", "-c"]).arg(&path);
        self.make(&mut command, object).map(drop)
    }
}
