//! Stands in for gcc's compilers, to mend the assembly that they make.
//!
//! gcc's `-wrapper` would do that too, but does not reach the compiler that runs during a link with
//! `-flto`. So `-B` has gcc find scripts of ours under its compilers' names.

use anyhow::{Context, Result};
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};
use std::{env, fmt};

use super::plan::Plan;
use super::{link, mend, status_of};
use crate::traps::gcc::mended_assembly;

const COMPILERS: [&str; 3] = ["cc1", "cc1plus", "lto1"];
const SCRIPT: &str = r#"#!/bin/sh
exec "$STACKLET_CC" cc --stacklet-step "$STACKLET_CC_NAME" -- "$@"
"#;

/// How the flags start with which a compiler makes no code.
const NO_CODE: [&str; 6] = [
    "-fsyntax-only",
    "-fwpa",
    "--output-pch",
    "--help",
    "--target-help",
    "--version",
];

/// Has `gcc` call [`run`] in place of its compilers.
pub fn stand_in(gcc: &mut Command, plan: &Plan) -> Result<()> {
    let folder = link::folder_for(SCRIPT)?;
    for name in COMPILERS {
        let beside_linker = || Some(plan.program("collect2")?.with_file_name(name));
        if let Some(real) = plan
            .program(name)
            .map(Path::to_owned)
            .or_else(beside_linker)
        {
            gcc.env(format!("STACKLET_CC_{name}"), real);
        }
        if !folder.join(name).exists() {
            let mut draft = tempfile::NamedTempFile::new_in(&folder)?;
            draft.write_all(SCRIPT.replace("NAME", name).as_bytes())?;
            fs::set_permissions(&draft, fs::Permissions::from_mode(0o755))?;
            // A file that is open for writing cannot be run.
            draft.into_temp_path().persist(folder.join(name))?;
        }
    }
    gcc.env("STACKLET_CC", env::current_exe()?);
    gcc.arg("-B").arg(folder.join(""));
    Ok(())
}

/// Runs one of gcc's compilers as gcc would, and mends its output.
pub fn run(compiler: &Path, mut args: Vec<OsString>) -> Result<ExitCode> {
    let makes_no_code = |arg: &OsString| arg == "-E" || NO_CODE.iter().any(|it| starts(arg, it));
    let at = args.iter().rposition(|arg| arg == "-o");
    let Some(at) = at.filter(|at| at + 1 < args.len() && !args.iter().any(makes_no_code)) else {
        return status_of(Command::new(compiler).args(args));
    };
    let output = PathBuf::from(args.remove(at + 1));
    args.remove(at);

    let folder = tempfile::tempdir().context("cannot create a temporary folder; check TMPDIR")?;
    let mut step = Step::new(compiler, args, folder.path())?;
    let assembly = match step.assembly() {
        Ok(assembly) => mend::for_linux(&assembly),
        Err(error) => return error.downcast().map(|Failed(code)| ExitCode::from(code)),
    };
    match output == Path::new("-") {
        true => io::stdout().write_all(&assembly),
        false => fs::write(&output, assembly),
    }
    .with_context(|| format!("cannot write {}", output.display()))?;
    Ok(ExitCode::SUCCESS)
}

fn starts(arg: &OsStr, start: &str) -> bool {
    arg.as_bytes().starts_with(start.as_bytes())
}

fn mentions(text: &[u8], word: &str) -> bool {
    text.windows(word.len()).any(|it| it == word.as_bytes())
}

/// The compiler has ended with this status, and has said why.
#[derive(Debug)]
struct Failed(u8);

impl fmt::Display for Failed {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "the compiler ended with status {}", self.0)
    }
}

impl std::error::Error for Failed {}

/// A compiler's command, which can be run more than once.
struct Step<'a> {
    compiler: &'a Path,
    args: Vec<OsString>,
    /// A copy of standard input, if that is the source.
    input: Option<PathBuf>,
    output: PathBuf,
    has_run: bool,
}

impl<'a> Step<'a> {
    fn new(compiler: &'a Path, mut args: Vec<OsString>, folder: &Path) -> Result<Self> {
        const NAME_NO_SOURCE: [&str; 6] = ["-dumpbase", "-MD", "-MMD", "-MF", "-MQ", "-MT"];
        let mut input = None;
        for index in 0..args.len() {
            if index > 0 && NAME_NO_SOURCE.iter().any(|&it| args[index - 1] == it) {
                continue;
            }
            // A pipe can be read only once.
            let (arg, copy) = (&mut args[index], folder.join(format!("source-{index}")));
            if arg == "-" || arg == "/dev/stdin" {
                io::copy(&mut io::stdin(), &mut File::create(&copy)?)?;
                input = Some(copy);
            } else if fs::metadata(&arg).is_ok_and(|it| it.file_type().is_fifo()) {
                fs::write(&copy, fs::read(&arg)?)?;
                *arg = copy.into();
            }
        }
        Ok(Self {
            compiler,
            args,
            input,
            output: folder.join("output.s"),
            has_run: false,
        })
    }

    fn assembly(&mut self) -> Result<Vec<u8>> {
        if self.args.iter().any(|arg| starts(arg, "-fdump-tree")) {
            // Mending sends some dumps to files of its own, so the user's need a run to themselves.
            self.compile(&[])?;
        }
        // Only a file that names this builtin needs its text to be mended, and only for its arrays.
        const BUILTIN: &str = "__builtin_alloca_with_align";
        let assembly = mended_assembly("", |flags| self.compile(flags))?;
        let may_have_arrays = ["__stacklet_allocate_array", ".gnu.lto_"];
        let is_from_source = !self.compiler.ends_with("lto1");
        if is_from_source && may_have_arrays.iter().any(|it| mentions(&assembly, it)) {
            let source = self.compile(&["-E".into()])?;
            if mentions(&source, BUILTIN) {
                // During the link, the text would be out of reach.
                self.args.push("-fno-lto".into());
                let source = String::from_utf8_lossy(&source);
                return mended_assembly(&source, |flags| self.compile(flags));
            }
        }
        Ok(assembly)
    }

    /// Only the first run's warnings are shown.
    fn compile(&mut self, flags: &[OsString]) -> Result<Vec<u8>> {
        let mut command = Command::new(self.compiler);
        command.args(&self.args).args(flags);
        command.arg("-o").arg(&self.output).stdout(Stdio::inherit());
        if let Some(input) = &self.input {
            command.stdin(File::open(input)?);
        }
        if !std::mem::replace(&mut self.has_run, true) {
            command.stderr(Stdio::inherit());
        }
        let name = self.compiler.display();
        let ended = command
            .output()
            .with_context(|| format!("cannot run {name}"))?;
        let code = ended.status.code();
        let code = code.with_context(|| format!("{name} ended with {}", ended.status))?;
        if code != 0 {
            io::stderr().write_all(&ended.stderr)?;
            return Err(Failed(code as u8).into());
        }
        Ok(fs::read(&self.output)?)
    }
}
