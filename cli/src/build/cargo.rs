//! Has cargo build a package as far as one optimised bitcode file.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, IsTerminal};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use super::c::{Compiler, Flags};
use super::progress::Progress;
use crate::tools::Tool;

/// The only target that stable Rust ships for which LLVM makes split stacks.
const TARGET: &str = "x86_64-unknown-linux-gnu";

/// On top of the package's own release profile. Fat LTO brings `core` and `alloc` into the bitcode.
const PROFILE: [&str; 8] = [
    r#"inherits="release""#,
    r#"lto="fat""#,
    r#"panic="abort""#,
    "codegen-units=1",
    "incremental=false",
    "strip=false",
    "debug=2",
    r#"package."*".debug="line-tables-only""#,
];

const RUSTFLAGS: [&str; 5] = [
    "-Clinker-plugin-lto",
    "-Clinker-flavor=ld",
    "-Clink-self-contained=no",
    "-Ctarget-feature=+crt-static",
    "-Crelocation-model=static",
];

/// A folder of builds, which is this command's alone until it is dropped.
pub struct Workshop {
    pub folder: PathBuf,
    _lock: File,
}

impl Workshop {
    pub fn enter(folder: PathBuf, progress: &mut Progress) -> Result<Self> {
        let lock = fs::create_dir_all(&folder).and_then(|()| File::create(folder.join("lock")));
        let lock = lock.with_context(|| format!("cannot write to {}", folder.display()))?;
        if lock.try_lock().is_err() {
            progress.step("waiting for another build");
            lock.lock()?;
        }
        Ok(Self {
            folder,
            _lock: lock,
        })
    }

    /// Builds the package in `package`, and returns what rustc would have linked.
    pub fn build(&self, package: &Path, progress: &mut Progress) -> Result<String> {
        let (messages, writer) = std::io::pipe()?;
        let mut child = {
            let mut command = self.command(package)?;
            command
                .stdin(Stdio::null())
                .stdout(writer.try_clone()?)
                .stderr(writer);
            command.spawn().context("cannot run cargo")?
        };
        let mut log = Log::default();
        for line in BufReader::new(messages).split(b'\n') {
            log.take(&String::from_utf8_lossy(&line?), progress);
        }
        *progress = Progress::new();
        eprint!("{}", log.diagnostics);
        if !child.wait()?.success() {
            bail!(log.explain());
        }
        ensure!(
            log.programs.len() == 1,
            "{} has {} programs; Stacklet runs a package with exactly one",
            package.display(),
            log.programs.len()
        );
        Ok(fs::read_to_string(&log.programs[0])?)
    }

    fn command(&self, package: &Path) -> Result<Command> {
        let linker = self.folder.join("keep-inputs");
        write_if_changed(&linker, include_str!("keep-inputs.sh"))?;
        fs::set_permissions(&linker, fs::Permissions::from_mode(0o755))?;

        let linker = format!("-Clinker={}", linker.display());
        let own_flags = std::env::var("RUSTFLAGS").unwrap_or_default();
        let rustflags: Vec<&str> = own_flags
            .split_whitespace()
            .chain(RUSTFLAGS)
            .chain([&*linker])
            .collect();
        let format = match std::io::stderr().is_terminal() {
            true => "--message-format=json-diagnostic-rendered-ansi",
            false => "--message-format=json",
        };

        let mut command = Command::new(Tool::Cargo.find()?);
        command
            .args([
                "build",
                "--profile=stacklet",
                "--color=never",
                "--target",
                TARGET,
                format,
            ])
            .args(PROFILE.map(|setting| format!("--config=profile.stacklet.{setting}")))
            .arg("--manifest-path")
            .arg(package.join("Cargo.toml"))
            .arg("--target-dir")
            .arg(self.folder.join("target"))
            .env("CARGO_ENCODED_RUSTFLAGS", rustflags.join("\x1f"))
            // The C that build scripts compile gets checks too.
            .env("CC_x86_64_unknown_linux_gnu", "gcc")
            .env("CFLAGS_x86_64_unknown_linux_gnu", build_script_cflags()?);
        Ok(command)
    }
}

fn build_script_cflags() -> Result<String> {
    let flags = Flags::parse(&["-fPIE"])?;
    Ok(flags.for_compiler(Compiler::Gcc, true).join(" "))
}

/// Leaves an equal file untouched, so that cargo sees no change.
pub fn write_if_changed(path: &Path, contents: &str) -> Result<()> {
    if fs::read(path).is_ok_and(|old| old == contents.as_bytes()) {
        return Ok(());
    }
    crate::output::write(path, contents)
}

/// What cargo has said.
#[derive(Default)]
struct Log {
    programs: Vec<PathBuf>,
    /// The compiler's warnings and errors.
    diagnostics: String,
    /// Cargo's own words, but for its progress.
    remarks: String,
}

impl Log {
    fn take(&mut self, line: &str, progress: &mut Progress) {
        if let Ok(message @ Value::Object(_)) = serde_json::from_str(line) {
            self.programs
                .extend(message["executable"].as_str().map(PathBuf::from));
            self.diagnostics
                .extend(message["message"]["rendered"].as_str());
            return;
        }
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            [verb @ ("Compiling" | "Downloaded" | "Updating"), name, ..] => {
                progress.step(&format!("{} {name}", verb.to_lowercase()));
            }
            ["Locking" | "Adding" | "Downloading" | "Blocking", ..] => {}
            _ => self.remarks.extend([line, "\n"]),
        }
    }

    fn explain(&self) -> String {
        let clashes_with_std =
            self.diagnostics.contains("E0152") || self.diagnostics.contains("duplicate lang item");
        if self
            .diagnostics
            .contains("`#[panic_handler]` function required")
        {
            return "the program has no entry; name one with `stacklet_kernel::main!`".to_owned();
        }
        if !clashes_with_std {
            return format!(
                "the Rust program does not compile\n{}",
                self.remarks.trim_end()
            );
        }
        let culprit = self
            .diagnostics
            .split_once("`std` (which `")
            .and_then(|(_, rest)| rest.split_once('`'));
        let culprit = culprit.map_or("a crate".to_owned(), |(name, _)| {
            format!("the crate `{name}`")
        });
        format!(
            "{culprit} needs `std`, which Stacklet does not have; start your own crate with \
             `#![no_std]`, and give a dependency `default-features = false`"
        )
    }
}
