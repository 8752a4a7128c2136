//! `stacklet cc` and the runtime in a Linux process. These run natively, not in QEMU.

use std::path::{Path, PathBuf};
use std::process::Command;

use qemu_tests::{Outcome, root, stacklet};
use tempfile::tempdir;

/// Both linkers, both kinds of executable, and the flags that change prologues and `longjmp`.
const BUILDS: [&str; 3] = [
    "-O2 -D_FORTIFY_SOURCE=2 -fstack-protector-strong -fcf-protection",
    "-O0 -no-pie -fno-pie",
    "-O3 -fuse-ld=lld -DLLD",
];

fn source(name: &str) -> PathBuf {
    root().join("qemu-tests/guests/linux").join(name)
}

fn cc() -> Command {
    let mut command = stacklet();
    command.arg("cc");
    command
}

#[track_caller]
fn succeeds(command: &mut Command) -> Outcome {
    let outcome = Outcome::of(command);
    assert_eq!(outcome.status, 0, "{outcome}");
    outcome
}

/// A native program, with a time-out to end a hang.
fn native(program: &Path) -> Command {
    let mut command = Command::new("timeout");
    command.args(["--signal=KILL", "120"]).arg(program);
    command
}

/// Runs every case that the program lists, in each of [`BUILDS`].
fn all_cases_pass(name: &str) {
    let folder = tempdir().unwrap();
    let [unchecked, program] = ["unchecked.o", "program"].map(|name| folder.path().join(name));
    let plain = ["-O2", "-c", "-o"];
    succeeds(
        Command::new("gcc")
            .arg(source("unchecked.c"))
            .args(plain)
            .arg(&unchecked),
    );
    for flags in BUILDS {
        succeeds(
            cc().args(["-Wall", "-Wextra", "-fnon-call-exceptions"])
                .args(flags.split(' '))
                .args([&source(name), &unchecked, Path::new("-o"), &program]),
        );
        let cases = succeeds(&mut native(&program)).stdout;
        assert!(!cases.is_empty());
        for case in cases.lines() {
            let outcome = Outcome::of(native(&program).arg(case));
            assert_eq!(outcome.status, 0, "{case}, built with {flags}\n{outcome}");
        }
    }
}

#[test]
fn threads_glibc_jumps_and_coroutines() {
    all_cases_pass("growth.c");
}

#[test]
fn signal_handlers_grow() {
    all_cases_pass("signals.c");
}

#[test]
fn exceptions_cross_segments() {
    all_cases_pass("exceptions.cc");
}

#[test]
fn compiling_and_linking_apart_gives_a_program_with_a_budget() {
    let folder = tempdir().unwrap();
    let [object, program] = ["a b,c.o", "a b,c"].map(|name| folder.path().join(name));
    let compiled = succeeds(cc().arg("-c").arg(source("small.c")).arg("-o").arg(&object));
    assert_eq!(compiled.stderr, "");
    succeeds(cc().arg(&object).arg("-o").arg(&program));

    assert_eq!(succeeds(native(&program).arg("40")).stdout, "40\n");
    let libraries = succeeds(Command::new("ldd").arg(&program)).stdout;
    assert!(!libraries.contains("libstdc++"), "{libraries}");

    let within = |budget| {
        let mut command = Command::new(&program);
        Outcome::of(command.arg("40").env("STACKLET_BUDGET", budget))
    };
    assert_eq!(within("64M").stdout, "40\n");
    within("32M").failed(-1, &["stack overflow", "raise STACKLET_BUDGET"]);
    for bad in ["", "64", "0M", "-1G", "99999999999G"] {
        within(bad).failed(-1, &["STACKLET_BUDGET is", "such as 64M"]);
    }
}

#[test]
fn the_command_answers_as_gcc_does_or_says_why_not() {
    let version = succeeds(cc().arg("-dumpmachine"));
    assert!(version.stdout.starts_with("x86_64"), "{version}");
    Outcome::of(cc().arg("missing.c")).failed(1, &["missing.c"]);
    for flag in ["-static", "-shared"] {
        Outcome::of(cc().arg(flag).arg(source("small.c"))).failed(125, &[flag, "not supported"]);
    }
}
