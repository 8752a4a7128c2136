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
pub const TARGET: &str = "x86_64-unknown-linux-gnu";

/// What a program is built on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Style {
    /// `no_std`, with the kernel as one of its crates.
    Bare,
    /// `std`. The kernel and the C library are built apart, and join it in the link.
    Std,
    /// The same, with the checks that `cargo test` compiles in.
    Test,
}

impl Style {
    /// The name of our profile, and what it has besides [`PROFILE`].
    fn profile(self) -> (&'static str, &'static [&'static str]) {
        const LINES: &str = r#"package."*".debug="line-tables-only""#;
        // `std` takes the paths of functions in a backtrace from the debug information alone.
        const NAMES: &str = r#"package."*".debug="limited""#;
        match self {
            Self::Bare => (
                "stacklet",
                &[r#"inherits="release""#, r#"panic="abort""#, LINES],
            ),
            Self::Std => ("stacklet-std", &[r#"inherits="release""#, NAMES]),
            // Emulation is slow enough without unoptimised code.
            Self::Test => (
                "stacklet-test",
                &[r#"inherits="test""#, "opt-level=1", NAMES],
            ),
        }
    }
}

/// On top of the package's own profile. Fat LTO brings the standard library into the bitcode.
const PROFILE: [&str; 5] = [
    r#"lto="fat""#,
    "codegen-units=1",
    "incremental=false",
    "strip=false",
    "debug=2",
];

const RUSTFLAGS: [&str; 5] = [
    "-Clinker-plugin-lto",
    "-Clinker-flavor=ld",
    "-Clink-self-contained=no",
    "-Ctarget-feature=+crt-static",
    "-Crelocation-model=static",
];

const RUSTFLAGS_WITH_STD: [&str; 2] = [
    "--cfg=stacklet",
    // Otherwise `rustix`, which many crates use, makes Linux's system calls itself.
    "--cfg=rustix_use_libc",
];

/// One run of cargo.
#[derive(Clone)]
pub struct Job {
    pub manifest: PathBuf,
    pub style: Style,
    /// Whether to build tests, and not a program.
    pub is_test: bool,
    /// Those that choose targets and features.
    pub arguments: Vec<String>,
}

/// A program that cargo has built. Its file lists what rustc would have linked.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Artifact {
    pub manifest: PathBuf,
    pub kind: Kind,
    pub source: PathBuf,
    pub file: PathBuf,
    pub is_test: bool,
}

/// Targets, in the order in which cargo runs their tests.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Library,
    /// It is built for the host, where the compiler loads it.
    Macro,
    Binary,
    Other,
}

impl Artifact {
    fn read(message: &Value) -> Option<Self> {
        Some(Self {
            manifest: message["manifest_path"].as_str()?.into(),
            kind: match message["target"]["kind"][0].as_str()? {
                "proc-macro" => Kind::Macro,
                "bin" => Kind::Binary,
                "test" | "example" | "bench" => Kind::Other,
                _ => Kind::Library,
            },
            source: message["target"]["src_path"].as_str()?.into(),
            file: message["executable"].as_str()?.into(),
            is_test: message["profile"]["test"] == true,
        })
    }

    /// What `cargo test` calls it, and its package's folder.
    pub fn label(&self) -> String {
        let folder = self.manifest.with_file_name("");
        let source = self.source.strip_prefix(&folder).unwrap_or(&self.source);
        let what = if self.kind == Kind::Other {
            ""
        } else {
            "unittests "
        };
        match folder.file_name().filter(|_| source.is_relative()) {
            Some(name) => format!("{what}{} ({})", source.display(), name.display()),
            None => format!("{what}{}", source.display()),
        }
    }
}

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

    /// Where copies of sources in UTF-16 are, each at its original's path from there.
    pub fn decoded(&self) -> PathBuf {
        self.folder.join("decoded")
    }

    pub fn build(&self, job: &Job, progress: &mut Progress) -> Result<Log> {
        let format = match std::io::stderr().is_terminal() {
            true => "--message-format=json-diagnostic-rendered-ansi",
            false => "--message-format=json",
        };
        let (messages, writer) = std::io::pipe()?;
        let mut child = {
            let mut command = self.command(if job.is_test { "test" } else { "build" }, job)?;
            command
                .args(job.is_test.then_some("--no-run"))
                .arg(format)
                .args(&job.arguments)
                .stdout(writer.try_clone()?)
                .stderr(writer);
            command.spawn().context("cannot run cargo")?
        };
        let mut log = Log::default();
        for line in BufReader::new(messages).split(b'\n') {
            log.take(&String::from_utf8_lossy(&line?), progress);
        }
        *progress = Progress::new();
        log.has_succeeded = child.wait()?.success();
        Ok(log)
    }

    /// Has cargo forget what it built of `package`, or of all packages.
    pub fn clean(&self, job: &Job, package: Option<&str>) -> Result<()> {
        let Some(package) = package else {
            return Ok(fs::remove_dir_all(self.folder.join("target"))?);
        };
        let mut command = self.command("clean", job)?;
        command.args(["--package", package]);
        let output = command.output().context("cannot run cargo")?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "{}", complaint.trim_end());
        Ok(())
    }

    fn command(&self, verb: &str, job: &Job) -> Result<Command> {
        let linker = self.folder.join("keep-inputs");
        write_if_changed(&linker, include_str!("keep-inputs.sh"))?;
        fs::set_permissions(&linker, fs::Permissions::from_mode(0o755))?;

        let linker = format!("-Clinker={}", linker.display());
        let originals = format!("--remap-path-prefix={}=/", self.decoded().display());
        let own_flags = std::env::var("RUSTFLAGS").unwrap_or_default();
        let with_std = RUSTFLAGS_WITH_STD.into_iter();
        let rustflags: Vec<&str> = own_flags
            .split_whitespace()
            .chain(RUSTFLAGS)
            .chain(with_std.filter(|_| job.style != Style::Bare))
            .chain([&*linker, &*originals])
            .collect();
        let (profile, settings) = job.style.profile();
        let settings = settings.iter().chain(&PROFILE);
        let target = self.folder.join("target");

        let mut command = Command::new(Tool::Cargo.find()?);
        command
            .args([
                verb,
                "--profile",
                profile,
                "--color=never",
                "--target",
                TARGET,
            ])
            .args(settings.map(|setting| format!("--config=profile.{profile}.{setting}")))
            .arg("--manifest-path")
            .arg(&job.manifest)
            .arg("--target-dir")
            .arg(&target)
            .stdin(Stdio::null())
            // A folder that the user shares among builds would escape our lock and our pruning.
            // Braces would start a variable in it, and cargo's own default is the same place.
            .envs(
                target
                    .to_str()
                    .filter(|it| !it.contains(['{', '}']))
                    .map(|it| ("CARGO_BUILD_BUILD_DIR", it)),
            )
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
pub struct Log {
    has_succeeded: bool,
    programs: Vec<Artifact>,
    /// The compiler's warnings and errors.
    pub diagnostics: String,
    /// Cargo's own words, but for its progress.
    remarks: String,
    /// A source that rustc could not read as UTF-8. A relative path starts at the workspace.
    pub undecoded: Option<PathBuf>,
}

impl Log {
    /// The programs that were built, or why there are none.
    pub fn programs(self) -> Result<Vec<Artifact>> {
        if !self.has_succeeded {
            bail!(self.explain());
        }
        Ok(self.programs)
    }

    fn take(&mut self, line: &str, progress: &mut Progress) {
        if let Ok(message @ Value::Object(_)) = serde_json::from_str(line) {
            self.programs.extend(Artifact::read(&message));
            self.diagnostics
                .extend(message["message"]["rendered"].as_str());
            if let Some(text) = message["message"]["message"].as_str()
                && let Some(rest) = text.strip_prefix("couldn't read `")
                && let Some(path) = rest.strip_suffix("`: stream did not contain valid UTF-8")
            {
                self.undecoded = Some(path.into());
            }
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
            "{culprit} needs `std`, which a program with `stacklet_kernel` cannot have; either write \
             a plain `fn main` without `stacklet_kernel`, or start your own crate with \
             `#![no_std]` and give a dependency `default-features = false`"
        )
    }
}
