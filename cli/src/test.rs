//! `stacklet test`: builds a package's test programs as `cargo test` does, and boots each in turn.

use std::process::ExitCode;

use anyhow::{Result, ensure};

use crate::{build, run};

#[derive(clap::Args)]
#[group(id = "test")]
#[command(
    mut_arg("files", |it| it.value_name("PACKAGE").help("A Cargo package's folder or a Rust file, and any C files [default: .]")),
    // Tests are written for a developer's machine. QEMU takes only the memory that is touched.
    mut_arg("mem", |it| it.default_value("2G")),
    mut_arg("arguments", |it| it.help("Filters and options for the test harness"))
)]
pub struct Args {
    /// Only the library's unit tests
    #[arg(long, help_heading = "Tests")]
    lib: bool,
    /// Only this integration test
    #[arg(long = "test", value_name = "NAME", help_heading = "Tests")]
    tests: Vec<String>,
    /// The tests of every package in the workspace
    #[arg(long, conflicts_with = "package", help_heading = "Tests")]
    workspace: bool,
    /// Build with the release profile, without debug assertions
    #[arg(long, help_heading = "Tests")]
    release: bool,
    /// Go on after a test program has failed
    #[arg(long, help_heading = "Tests")]
    no_fail_fast: bool,
    #[command(flatten)]
    run: run::Args,
}

pub fn run(mut args: Args) -> Result<ExitCode> {
    let program = &mut args.run.program;
    program.keep_checks |= args.run.gdb;
    if program.files.is_empty() {
        program.files.push(".".into());
    }
    let tests = args.tests.iter().map(|name| format!("--test={name}"));
    let targets = tests.chain(args.lib.then(|| "--lib".into())).collect();
    program
        .package
        .for_tests(targets, args.workspace, args.release);
    let programs = build::test_programs(&program.files, &program.package)?;
    ensure!(
        !programs.is_empty(),
        "there is nothing to test: every target has `test = false`, or is a procedural macro"
    );

    let mut failures = Vec::new();
    for test in programs {
        let label = test.label();
        eprintln!("     Running {label}");
        args.run.program.package.choose(test);
        match run::run_program(&args.run)? {
            0 => continue,
            status => failures.push((label, status)),
        }
        if !args.no_fail_fast {
            break;
        }
    }
    for (label, status) in &failures {
        eprintln!("stacklet: {label} failed with status {status}");
    }
    Ok(failures.first().map_or(0, |failure| failure.1).into())
}
