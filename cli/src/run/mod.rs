//! `stacklet run`: builds a program, boots it, and reports how it ended.

mod cpu;
mod environment;
mod guest;
mod qemu;
mod serial;

use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use crate::build::{self, Program};
use crate::symbols::Symbols;
use crate::{gdb, output, trace};
pub use cpu::Cpu;
use qemu::{Ending, Machine};
use serial::Transcript;

const TIMED_OUT: u8 = 124;
const ABORTED: u8 = 134;
/// What a shell reports of a program whose reader has gone.
const BROKEN_PIPE: u8 = 141;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pub program: Program,
    /// The program's standard input, byte for byte; - for our own
    #[arg(long, value_name = "FILE")]
    input: Option<PathBuf>,
    #[command(flatten)]
    environment: environment::Options,
    #[command(flatten)]
    machine: Machine,
    /// Stop the program after this long, not counting the build [default: never]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    timeout: Option<Duration>,
    /// Write the run's figures as JSON
    #[arg(long, value_name = "FILE")]
    stats: Option<PathBuf>,
    /// Wait for gdb on a Unix socket, and print the command that connects to it
    #[arg(long)]
    pub gdb: bool,
    #[command(flatten)]
    stacks: guest::Stacks,
    #[command(flatten)]
    tracing: trace::Options,
    /// The program's arguments
    #[arg(last = true, value_name = "ARGS", help_heading = None)]
    arguments: Vec<OsString>,
}

impl Args {
    /// The program's `argv[0]`.
    fn name(&self) -> &OsStr {
        if let Some((_, name)) = self.program.package.target() {
            return name.as_ref();
        }
        let first = self.program.files.first();
        first
            .and_then(|file| file.file_stem())
            .unwrap_or(OsStr::new("program"))
    }
}

fn seconds(text: &str) -> Result<Duration, String> {
    let duration = text
        .parse()
        .ok()
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration
        .filter(|duration| !duration.is_zero())
        .ok_or_else(|| "expected a number of seconds above 0".to_owned())
}

pub fn run(mut args: Args) -> Result<ExitCode> {
    args.program.keep_checks |= args.gdb;
    run_program(&args).map(ExitCode::from)
}

/// Builds and runs one program, and returns the status for the command to end with.
pub fn run_program(args: &Args) -> Result<u8> {
    let outputs: Vec<_> = args.stats.iter().chain(args.tracing.files()).collect();
    for (index, path) in outputs.iter().enumerate() {
        output::check(path, args.program.files.iter().chain(&args.input))?;
        ensure!(
            !outputs[..index].contains(path),
            "two options would write {}",
            path.display()
        );
    }
    let mut qemu = args.machine.command()?;
    let input = args.input.as_deref().map(read_input).transpose()?;

    let scratch = build::scratch_folder()?;
    let image = build::build(&args.program, args.machine.accel, scratch.path())?;
    let is_unchecked = args.program.no_checks || build::is_unchecked(&image);
    if is_unchecked && !args.program.no_checks {
        eprintln!("stacklet: this image has no checks: its stacks are fixed and unguarded");
    }
    args.machine.check_memory(&image, args.program.boot)?;
    let bootable = build::write_bootable(&image, args.program.boot, scratch.path())?;
    qemu.current_dir(scratch.path());
    qemu::boot_from(&mut qemu, &bootable, args.program.boot)?;
    qemu::hand_over(
        &mut qemu,
        scratch.path(),
        "options",
        &guest::options(args, is_unchecked),
    )?;
    qemu::hand_over(
        &mut qemu,
        scratch.path(),
        "input",
        &input.unwrap_or_default(),
    )?;

    args.environment
        .hand_over(&mut qemu, scratch.path(), &image)?;
    let session = args.gdb.then(|| gdb::Session::start(&image, &mut qemu));
    let _session = session.transpose()?;

    // Once QEMU has read the files they can go, and then Ctrl-C leaves nothing behind.
    let mut transcript = Transcript::new(Symbols::new(&image), move || drop(scratch));
    let ending = qemu::run(qemu, args.timeout, |bytes| transcript.feed(bytes))?;
    if let Some(stats) = &args.stats
        && transcript.status.is_some()
    {
        output::write(
            stats,
            format!("{:#}\n", serde_json::Value::from(transcript.stats.clone())),
        )?;
    }
    let name = args.name().to_string_lossy();
    args.tracing
        .write(&transcript.recording, &name, &transcript.symbols)?;
    exit_status(args, ending, &transcript)
}

fn read_input(path: &Path) -> Result<Vec<u8>> {
    if path != Path::new("-") {
        return std::fs::read(path).with_context(|| format!("cannot read {}", path.display()));
    }
    let mut input = Vec::new();
    std::io::stdin()
        .read_to_end(&mut input)
        .context("cannot read standard input")?;
    Ok(input)
}

fn exit_status(args: &Args, ending: Ending, transcript: &Transcript<'_>) -> Result<u8> {
    if let Some(status) = transcript.status
        && !matches!(ending, Ending::TimedOut)
    {
        return Ok(status);
    }
    let firmware = transcript.firmware_text();
    // The boot code refuses a CPU that it cannot use before there is a kernel to greet us.
    if let Some((_, refusal)) = firmware.split_once("stacklet: ") {
        bail!("{}", refusal.lines().next().unwrap_or_default());
    }
    match ending {
        Ending::ReaderGone => Ok(BROKEN_PIPE),
        Ending::TimedOut => {
            let seconds = args.timeout.unwrap_or_default().as_secs_f64();
            let what = if transcript.has_started() {
                "the program was still running"
            } else {
                "the kernel had not started"
            };
            eprintln!("{firmware}stacklet: timed out: {what} after {seconds} s");
            Ok(TIMED_OUT)
        }
        Ending::Reset if args.gdb => {
            eprintln!("stacklet: gdb killed the machine, or a triple fault reset it");
            Ok(ABORTED)
        }
        Ending::Reset if transcript.has_started() => {
            eprintln!("stacklet: triple fault: the machine reset before the program had exited");
            Ok(ABORTED)
        }
        Ending::Reset => {
            bail!("the machine reset before the kernel started; try a larger --mem\n{firmware}")
        }
        Ending::Failed(complaint) => bail!("QEMU failed: {complaint}"),
    }
}
