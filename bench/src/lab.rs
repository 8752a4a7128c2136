//! Builds and runs the programs that are measured.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

/// What a program printed, as lines of `name value`.
pub type Figures = BTreeMap<String, f64>;

/// Where code lies changes a call's time by a cycle, which is as much as is being measured.
const NATIVE_FLAGS: &str =
    "-O2 -pthread -fcf-protection=none -falign-functions=64 -falign-loops=64";

/// Whose stacks a native C program runs on.
#[derive(Clone, Copy, Debug)]
pub enum Runtime {
    Stacklet,
    Libgcc,
    Plain,
}

pub struct Lab {
    stacklet: PathBuf,
    scratch: TempDir,
}

pub fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

pub fn program(name: &str) -> PathBuf {
    root().join("bench/programs").join(name)
}

impl Lab {
    pub fn new(stacklet: Option<PathBuf>) -> Result<Self> {
        let release = std::env::current_exe()?.with_file_name("../release/stacklet");
        let stacklet = stacklet.unwrap_or(release);
        let stacklet = stacklet
            .canonicalize()
            .with_context(|| format!("there is no {}; run `make build`", stacklet.display()))?;
        let scratch = TempDir::with_prefix("stacklet-bench-")?;
        Ok(Self { stacklet, scratch })
    }

    pub fn stacklet(&self, subcommand: &str) -> Command {
        let mut command = Command::new(&self.stacklet);
        command.arg(subcommand);
        command
    }

    pub fn scratch(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    /// Builds a C program for Linux.
    pub fn native(&self, source: &str, runtime: Runtime, flags: &str) -> Result<PathBuf> {
        let mut command = match runtime {
            Runtime::Stacklet => self.stacklet("cc"),
            Runtime::Libgcc => command("gcc", "-fsplit-stack -fuse-ld=gold"),
            Runtime::Plain => Command::new("gcc"),
        };
        let built = self.scratch(&format!("{source}-{runtime:?}"));
        command.args(NATIVE_FLAGS.split(' ').chain(flags.split_whitespace()));
        output(command.arg(program(source)).arg("-o").arg(&built))?;
        Ok(built)
    }

    pub fn go(&self) -> Result<PathBuf> {
        let built = self.scratch("go");
        output(
            command("go", "build -o")
                .arg(&built)
                .arg(program("peer.go")),
        )?;
        Ok(built)
    }

    pub fn stacker(&self) -> Result<PathBuf> {
        let mut cargo = command("cargo", "build --quiet --release --locked --target-dir");
        output(
            cargo
                .arg(self.scratch("cargo"))
                .current_dir(program("stacker")),
        )?;
        Ok(self.scratch("cargo/release/stacker-descent"))
    }

    /// Builds an image.
    pub fn image(&self, source: &Path, options: &str) -> Result<PathBuf> {
        let name = source.file_name().unwrap_or_default().display();
        let built = self.scratch(&format!("{name}{options}.elf"));
        let mut command = self.stacklet("build");
        command.arg(source).args(options.split_whitespace());
        output(command.arg("-o").arg(&built))?;
        Ok(built)
    }

    /// Runs a guest with instructions for its clock.
    pub fn guest(&self, source: &str, options: &str, arguments: &str) -> Result<Figures> {
        let mut command = self.stacklet("run");
        command
            .arg(program(source))
            .args(options.split_whitespace());
        command.args(["--cflags=-O2 -DGUEST", "--icount", "--timeout=600", "--"]);
        figures(command.args(arguments.split_whitespace()))
    }
}

pub fn command(program: impl AsRef<OsStr>, arguments: &str) -> Command {
    let mut command = Command::new(program);
    command.args(arguments.split_whitespace());
    command
}

fn output(command: &mut Command) -> Result<String> {
    let output = command.stdin(Stdio::null()).output();
    let output =
        output.with_context(|| format!("cannot run {command:?}; run `scripts/setup bench`"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success(),
        "{command:?} ended with {}\n{complaint}",
        output.status
    );
    Ok(String::from_utf8(output.stdout)?)
}

pub fn figures(command: &mut Command) -> Result<Figures> {
    let figure = |line: &str| {
        let (name, value) = line.split_once(' ')?;
        Some((name.to_owned(), value.parse().ok()?))
    };
    let text = output(command)?;
    let figures: Option<Figures> = text.lines().map(figure).collect();
    figures.with_context(|| format!("{command:?} printed more than figures:\n{text}"))
}

/// The wall time of a command, as the figure `seconds`.
pub fn time(command: &mut Command) -> Result<Figures> {
    let start = Instant::now();
    output(command)?;
    Ok([("seconds".to_owned(), start.elapsed().as_secs_f64())].into())
}

/// The hardware and the tools.
pub fn machine() -> Result<String> {
    let cpus = fs::read_to_string("/proc/cpuinfo")?;
    let field = |name: &str| {
        let mut fields = cpus.lines().filter_map(|line| line.split_once(':'));
        fields
            .find(|(key, _)| key.trim() == name)
            .map_or("", |(_, value)| value.trim())
    };
    let kind = if field("flags").contains("hypervisor") {
        "virtual CPUs"
    } else {
        "CPUs"
    };
    let word = |program, arguments, index| -> Result<String> {
        let banner = output(&mut command(program, arguments))?;
        let word = banner.split_whitespace().nth(index).unwrap_or_default();
        Ok(word.split('-').next().unwrap_or_default().to_owned())
    };
    Ok(format!(
        "{} (family {}, model {}), {} {kind}, Linux {}; gcc {}, rustc {}, {}, QEMU {}",
        field("model name"),
        field("cpu family"),
        field("model"),
        std::thread::available_parallelism()?,
        word("uname", "-r", 0)?,
        word("gcc", "-dumpfullversion", 0)?,
        word("rustc", "--version", 1)?,
        word("go", "version", 2)?,
        word("qemu-system-x86_64", "--version", 3)?,
    ))
}
