//! The `stacklet` command: builds programs, starts QEMU, and reports.

#![deny(unsafe_code)]

mod build;
mod cache;
mod cc;
mod check;
mod disk;
mod doctor;
mod gdb;
mod ld;
mod maps;
mod new;
mod output;
mod run;
mod sdk;
mod size;
mod symbols;
mod test;
mod tools;
mod trace;
mod traps;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// The status when the build or the command itself fails.
const FAILED: u8 = 125;

const EXAMPLES: &str = "\
Examples:
  stacklet run                                   a tour of growing stacks
  stacklet run hello.rs                          one Rust file
  stacklet run main.c lib.a --cc clang -- a b    C, a library and arguments
  stacklet new my-package                        start a Cargo package
  stacklet run my-package --input data.json      a Cargo package, with standard input
  stacklet test my-package --cpus 4 -- parse     its tests with `parse` in their names
  stacklet run main.c --stress --stats s.json    split at every call, and count
  stacklet run main.c --report stacks.html       see the stacks over time
  stacklet build main.c --boot uefi -o disk.img  a bootable disk
  stacklet check image.elf                       the proof's deepest chains

Exit status: the program's own; 134 for a panic, abort, CPU fault, deadlock or overflow of the
main thread; 124 for a time-out; 125 if the build or the command fails.";

/// Runs Rust and C on a small kernel whose threads have split stacks.
#[derive(Parser)]
#[command(name = "stacklet", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Build a program and run it in QEMU
    #[command(after_help = EXAMPLES)]
    Run(Box<run::Args>),
    /// Run a package's unit and integration tests on the kernel's threads
    Test(Box<test::Args>),
    /// Build a program into an ELF image or a bootable disk
    Build(Box<build::Args>),
    /// Prove that no code in an image can run off its stack, and show the deepest chains
    Check(check::Args),
    /// Print the LLVM stack maps of an object or an image
    Maps(maps::Args),
    /// Compile C or C++ for Linux: gcc -fsplit-stack with our runtime
    Cc(cc::Args),
    /// Start a Cargo package that runs on Stacklet
    New(new::Args),
    /// Check for the tools that Stacklet uses, and say how to get the missing ones
    Doctor(doctor::Args),
}

pub use ld::main as linker_main;

#[doc(hidden)]
pub use disk::uefi_firmware;

/// The clang that the command uses, for tests that run the same compiler natively.
#[doc(hidden)]
pub fn clang() -> anyhow::Result<std::path::PathBuf> {
    tools::Tool::Clang.find()
}

/// Rust ignores SIGPIPE, which makes `println!` panic under `| head`. `run` must first end QEMU and
/// so sees to that case itself.
#[expect(unsafe_code, reason = "there is no safe way to restore a signal")]
fn end_quietly_on_a_closed_pipe() {
    // SAFETY: it installs no handler.
    unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
}

/// Runs the command with the process's arguments.
pub fn main() -> ExitCode {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => {
            // There is nowhere left to report a failure to print.
            let _ = error.print();
            return ExitCode::from(if error.use_stderr() { FAILED } else { 0 });
        }
    };
    if !matches!(cli.command, Command::Run(_) | Command::Test(_)) {
        end_quietly_on_a_closed_pipe();
    }
    let result = match cli.command {
        Command::Run(args) => run::run(*args),
        Command::Test(args) => test::run(*args),
        Command::Build(args) => build::run(*args),
        Command::Check(args) => check::run(args),
        Command::Maps(args) => maps::run(args),
        Command::Cc(args) => cc::run(args),
        Command::New(args) => new::run(args),
        Command::Doctor(args) => doctor::run(args),
    };
    result.unwrap_or_else(|error| {
        eprintln!("stacklet: {error:#}");
        ExitCode::from(FAILED)
    })
}
