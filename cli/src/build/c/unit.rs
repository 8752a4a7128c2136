//! The compiler's runs over one source file.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use anyhow::{Context, Result, bail, ensure};

use super::{Compiler, Setup, wide};
use crate::cache::digest;
use crate::output;
use crate::traps::gcc;

/// With these the assembler reads files that the preprocessor knows nothing of.
const READS_FILES: [&str; 2] = [".incbin", ".include"];
/// How the flags start that read or write more than the source, its headers and the object.
const USES_FILES: [&str; 10] = [
    "-B",
    "-Wa,",
    "-fdump-",
    "-fopt-info",
    "-fplugin",
    "-fprofile-use",
    "-fstack-usage",
    "-include-pch",
    "-save-temps",
    "-specs",
];

pub struct Unit<'a> {
    setup: &'a Setup<'a>,
    flags: Vec<OsString>,
    /// The file as the user named it.
    source: &'a Path,
    object: &'a Path,
    /// Stand-ins for the source and its headers, if the compiler cannot read those.
    copies: Option<wide::Copies>,
    /// The preprocessor's output, unless it failed. Its errors are left for the next run to show.
    text: Option<Vec<u8>>,
    messages: Vec<u8>,
}

impl<'a> Unit<'a> {
    pub fn new(setup: &'a Setup<'a>, source: &'a Path, object: &'a Path) -> Result<Self> {
        let Setup {
            build, compiler, ..
        } = *setup;
        // The messages are kept, for a terminal or not.
        let mut flags = vec!["-fdiagnostics-color=always"];
        flags.extend(setup.flags.for_compiler(compiler, build.checks));
        flags.extend((compiler == Compiler::Clang).then_some("-Wno-unused-command-line-argument"));
        let mut flags: Vec<OsString> = flags.iter().map(OsString::from).collect();
        for headers in ["include", "libc/include"] {
            flags.extend(["-I".into(), build.sdk.join(headers).into()]);
        }
        let mut unit = Self {
            setup,
            flags,
            source,
            object,
            copies: None,
            text: None,
            messages: Vec::new(),
        };
        unit.preprocess()?;
        // clang stops at the first file in UTF-16, and gcc reads on.
        if unit.text.is_none() || unit.files().iter().any(|file| wide::needs_copy(file)) {
            unit.use_copies()?;
        }
        Ok(unit)
    }

    fn use_copies(&mut self) -> Result<()> {
        let folder = self.object.with_extension("utf-8");
        self.copies = wide::Copies::make(self.source, &self.flags, &folder)?;
        self.preprocess()?;
        let is_copied = |file: &Path| self.copies.iter().any(|copies| copies.has(file));
        let mut files = self.files().into_iter();
        if let Some(file) = files.find(|file| wide::needs_copy(file) && !is_copied(file)) {
            bail!(
                "{} is in UTF-16, and no plain #include names it; save it as UTF-8",
                file.display()
            );
        }
        Ok(())
    }

    /// The compiler with all its flags, and then `more`.
    fn command(&self, more: &[impl AsRef<OsStr>]) -> Command {
        let mut command = Command::new(&self.setup.program);
        if let Some(copies) = &self.copies {
            command.args(&copies.flags);
            // gcc would quote the line from the original.
            let is_gcc = self.setup.compiler == Compiler::Gcc;
            command.args(is_gcc.then_some("-fno-diagnostics-show-caret"));
        }
        command.args(&self.flags).args(more).stdin(Stdio::null());
        command
    }

    pub fn is_c(&self) -> bool {
        let extension = self.source.extension();
        extension.is_some_and(|it| it.eq_ignore_ascii_case("c"))
    }

    /// The compiler on the source, with `more` flags.
    fn command_on_source(&self, more: &[impl AsRef<OsStr>]) -> Command {
        let mut command = self.command(more);
        // The compilers would take MAIN.C for C++, which the kernel has no library for.
        if self.source.extension().is_some_and(|it| it == "C") {
            command.args(["-x", "c"]);
        }
        command.arg(self.input());
        command
    }

    /// The file to give the compiler.
    fn input(&self) -> PathBuf {
        // A name that starts with - or @ would be taken for an option.
        match (&self.copies, self.source.as_os_str().as_encoded_bytes()) {
            (Some(copies), _) => copies.source.clone(),
            (None, [b'-' | b'@', ..]) => Path::new(".").join(self.source),
            (None, _) => self.source.into(),
        }
    }

    fn run(&self, command: &mut Command) -> Result<Output> {
        let output = command.output();
        output.with_context(|| format!("cannot run {}", self.setup.program.display()))
    }

    fn preprocess(&mut self) -> Result<()> {
        self.text = if self.source.extension().is_some_and(|it| it == "s") {
            fs::read(self.input()).ok()
        } else {
            let output = self.run(&mut self.command_on_source(&["-E"]))?;
            output.status.success().then_some(output.stdout)
        };
        Ok(())
    }

    /// The text that the compiler will see.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(self.text.as_deref().unwrap_or_default()).into_owned()
    }

    fn lines(&self) -> impl Iterator<Item = &[u8]> {
        self.text
            .iter()
            .flat_map(|text| text.split(|&byte| byte == b'\n'))
    }

    /// The user's files that the text came from.
    fn files(&self) -> BTreeSet<PathBuf> {
        let named = self.lines().filter_map(marked_file);
        let mut files: BTreeSet<_> = named.chain([self.source.into()]).collect();
        files.retain(|file| !self.is_copy(file));
        files
    }

    fn is_copy(&self, file: &Path) -> bool {
        self.copies.iter().any(|it| file.starts_with(&it.folder))
    }

    /// A digest of all that the object and the messages depend on, if that is known.
    ///
    /// The preprocessor runs each time. A list of headers from the last time would miss a new one that
    /// hides an old, and `__has_include`, `__TIME__` and `CPATH`. The files count too, since the text
    /// has lost the comments that silence warnings.
    pub fn key(&self) -> Option<String> {
        let text = self.text.as_ref().map(|_| self.text())?;
        let flags = self.flags.iter().map(|flag| flag.to_string_lossy());
        let uses_files = |flag: &str| USES_FILES.iter().any(|start| flag.starts_with(start));
        if READS_FILES
            .iter()
            .any(|directive| has_directive(&text, directive))
            || flags.clone().any(|flag| uses_files(&flag))
        {
            return None;
        }
        // The copies are in a new folder each time.
        let lines = self.lines();
        let lines = lines.filter(|line| marked_file(line).is_none_or(|file| !self.is_copy(&file)));
        // Such as the list in -fsanitize-ignorelist=FILE.
        let operands = flags.filter_map(|flag| Some(PathBuf::from(flag.split_once('=')?.1)));
        let files = self.files().into_iter().chain(operands);
        let files = files.filter(|file| file.is_file()).map(fs::read);
        let Setup {
            program, version, ..
        } = self.setup;
        Some(digest((
            (self.setup.build.generator()?, program, version),
            program.metadata().and_then(|it| it.modified()).ok(),
            // Debug information has both.
            (std::env::current_dir().ok(), self.source),
            (&self.flags, Vec::from_iter(lines)),
            Vec::from_iter(files.map(Result::ok)),
        )))
    }

    /// What the compiler has printed.
    pub fn take_messages(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.messages)
    }

    /// Runs `command` to make `product`, and returns its bytes.
    fn make(&mut self, command: &mut Command, product: &Path) -> Result<Vec<u8>> {
        let output = self.run(command.arg("-o").arg(product))?;
        self.messages
            .extend([output.stdout, output.stderr].concat());
        ensure!(
            output.status.success(),
            "{} does not compile",
            self.source.display()
        );
        fs::read(product).context("the compiler wrote no object; check --cflags")
    }

    pub fn compile(&mut self, more: &[&str]) -> Result<Vec<u8>> {
        self.make(self.command_on_source(more).arg("-c"), self.object)
    }

    /// Compiles by way of gcc's assembly, which is mended. `text` is the preprocessor's.
    pub fn compile_and_mend(&mut self, more: &[&str], text: &str) -> Result<Vec<u8>> {
        let path = self.object.with_extension("s");
        let mended = gcc::mended_assembly(text, |dumps| {
            let mut command = self.command_on_source(more);
            self.make(command.args(dumps).arg("-S"), &path)
        })?;
        output::write(&path, mended)?;

        // gcc has already written the debug information, and the assembler must add none.
        let mut command = self.command(&["-g0", "-x", "assembler", "-c"]);
        self.make(command.arg(&path), self.object)
    }
}

/// Whether `text` has the assembler's `directive`, and not only a member of that name.
fn has_directive(text: &str, directive: &str) -> bool {
    let mut rests = text.split(directive).skip(1);
    rests.any(|rest| rest.trim_start().starts_with(['"', '\\']))
}

/// The file in one of the preprocessor's `# LINE "FILE"` marks.
fn marked_file(line: &[u8]) -> Option<PathBuf> {
    let mark = line.strip_prefix(b"# ")?;
    let digits = mark.iter().take_while(|byte| byte.is_ascii_digit()).count();
    let mut rest = mark[digits..].strip_prefix(b" \"")?;
    let mut name = Vec::new();
    loop {
        let (byte, after) = match rest {
            [b'"', ..] | [] => return Some(OsString::from_vec(name).into()),
            [
                b'\\',
                a @ b'0'..=b'3',
                b @ b'0'..=b'7',
                c @ b'0'..=b'7',
                after @ ..,
            ] => ((a & 7) << 6 | (b & 7) << 3 | c & 7, after),
            [b'\\', byte, after @ ..] | [byte, after @ ..] => (*byte, after),
        };
        name.push(byte);
        rest = after;
    }
}
