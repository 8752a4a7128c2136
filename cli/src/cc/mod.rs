//! `stacklet cc`: gcc with split stacks for Linux, and `linux/` in place of libgcc's runtime.

mod link;
mod mend;
mod plan;
mod step;

use anyhow::{Context, Result};
use std::ffi::OsString;
use std::path::PathBuf;
use std::process::{Command, ExitCode};

use crate::sdk;
use crate::tools::Tool;
use crate::traps::{self, Compiler, Target};
use plan::Plan;

/// These come before the user's flags, which may turn them off. Without the second, glibc
/// decides by addresses when `pthread_exit` has reached a cleanup handler. Across segments it may
/// then run one too early, and skip the destructors of the frames in between.
const DEFAULTS: [&str; 2] = ["-fsplit-stack", "-fexceptions"];

#[derive(clap::Args)]
#[command(after_help = "Examples:
  stacklet cc -O2 deep.c -o deep -pthread
  make CC='stacklet cc' CXX='stacklet cc'")]
pub struct Args {
    /// Runs this part of gcc, which has called us in its place
    #[arg(long, hide = true)]
    stacklet_step: Option<PathBuf>,
    /// What you would give gcc. C++ sources are known by their names
    #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
    args: Vec<OsString>,
}

/// Runs gcc. A failure of gcc is passed on as gcc's own status, for build systems.
pub fn run(args: Args) -> Result<ExitCode> {
    match args.stacklet_step {
        Some(compiler) => step::run(&compiler, args.args),
        None => status_of(&mut command(&args.args)?),
    }
}

fn status_of(command: &mut Command) -> Result<ExitCode> {
    let status = command.status().context("cannot run gcc")?;
    let code = status.code().context("gcc was ended by a signal")?;
    Ok(ExitCode::from(code as u8))
}

/// The gcc command that `stacklet cc` runs for `args`. It builds the runtime if that is to be linked.
fn command(args: &[OsString]) -> Result<Command> {
    let gcc = Tool::Gcc.find()?;
    let plan = Plan::of(&gcc, args)?;
    let mut command = Command::new(&gcc);
    if plan.is_empty() {
        // A question, such as `-dumpmachine`, or a mistake that gcc will explain.
        command.args(args);
        return Ok(command);
    }
    if plan.program("cc1plus").is_some() {
        Tool::Gxx.find()?;
    }
    let root = sdk::root()?;
    let obstacle = obstacle(&plan);
    if let Some((flag, reason)) = &obstacle {
        eprintln!("stacklet: {flag} builds without split stacks: {reason}");
    }

    // Ours come first, out of reach of a `-x`.
    if plan.links() {
        command.args(link::runtime(&plan, &root, obstacle.is_none())?);
    }
    let splits = obstacle.is_none() && !plan.has("-fno-split-stack");
    if splits {
        step::stand_in(&mut command, &plan)?;
        command.args(DEFAULTS).args(args);
        command.args(traps::cures(Compiler::Gcc, Target::Linux));
        if plan.compiles() {
            traps::report_overridden(Compiler::Gcc, Target::Linux, plan.options());
        }
    } else {
        command.args(args).arg("-fno-split-stack");
        // The link's flags would decide whether such an object gets checks.
        if let Some(flag) = plan.lto().filter(|_| obstacle.is_none() && !plan.links()) {
            eprintln!("stacklet: {flag} is turned off: it would undo -fno-split-stack");
            command.arg("-fno-lto");
        }
    }
    command.arg("-idirafter").arg(root.join("linux/include"));
    if plan.links() {
        command.args(link::cxx_libraries(&plan));
    }
    Ok(command)
}

/// A flag that rules split stacks out, and why.
fn obstacle(plan: &Plan) -> Option<(String, &'static str)> {
    let first_of = |flags: &[&str]| flags.iter().find(|it| plan.has(it)).map(|&it| it.into());
    let sanitizer = ["address", "thread", "leak"]
        .into_iter()
        .find(|name| plan.sanitizes(name));
    let is_program = plan.links() && !plan.is_shared();
    [
        (
            sanitizer.map(|name| format!("-fsanitize={name}")),
            "the sanitizer takes each thread's stack to be one piece",
        ),
        (
            first_of(&["-m32", "-mx32", "-m16"]),
            "the runtime is for x86-64",
        ),
        (
            first_of(&[
                "-fcall-saved-r10",
                "-fcall-saved-r11",
                "-ffixed-r10",
                "-ffixed-r11",
            ]),
            "a check needs r10 and r11",
        ),
        (
            first_of(&["-nostdlib", "-nostartfiles", "-nodefaultlibs", "-nolibc"])
                .filter(|_| is_program),
            "the runtime needs glibc; compile this program's objects with -fno-split-stack",
        ),
    ]
    .into_iter()
    .find_map(|(flag, reason)| Some((flag?, reason)))
}
