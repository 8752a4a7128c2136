//! PCs other than the one that the command asks QEMU for.

mod bochs;
mod firmware;
mod qemu;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use qemu_tests::{Guest, Outcome, built};

const SLEEP_MILLISECONDS: f64 = 200.0;
const SLICE_NANOSECONDS: f64 = 2e6;

/// `guests/boot/pc.c`, built once.
fn image() -> &'static Path {
    static IMAGE: OnceLock<PathBuf> = OnceLock::new();
    IMAGE.get_or_init(|| built("boot/pc.c", false))
}

fn pc() -> Guest {
    Guest::new(image())
}

/// Runs `guest` in a QEMU that gets `options` after the command's own, which they override.
fn run_on(options: &str, guest: Guest) -> Outcome {
    let folder = tempfile::tempdir().unwrap();
    let wrapper = folder.path().join("qemu-system-x86_64");
    let script = "#!/bin/sh\nPATH=${PATH#*:}\nexec qemu-system-x86_64 \"$@\" $MORE_OPTIONS\n";
    fs::write(&wrapper, script).unwrap();
    fs::set_permissions(&wrapper, fs::Permissions::from_mode(0o755)).unwrap();
    let path = std::env::var("PATH").unwrap();
    let path = format!("{}:{path}", folder.path().display());
    guest.env("PATH", path).env("MORE_OPTIONS", options).run()
}

/// The rest of the line that starts with `name`.
#[track_caller]
fn line<'a>(report: &'a str, name: &str) -> &'a str {
    let rest = |line: &'a str| line.strip_prefix(name)?.strip_prefix(' ');
    let found = report.lines().find_map(rest);
    found.unwrap_or_else(|| panic!("no {name} in\n{report}"))
}

#[track_caller]
fn figure(report: &str, name: &str) -> f64 {
    line(report, name).parse().unwrap()
}

#[track_caller]
fn assert_near(what: &str, value: f64, expected: f64, tolerance: f64) {
    let error = (value / expected - 1.0).abs();
    assert!(error <= tolerance, "{what} is {value}, not {expected}");
}

/// Asserts that `pc.c` slept, and grew stacks on exactly these CPUs.
#[track_caller]
fn assert_works(outcome: Outcome, apic_ids: &str) -> Outcome {
    let outcome = outcome.exited(0);
    let report = &outcome.stdout;
    assert!(outcome.stat("splits") > 0, "{outcome}");
    assert_eq!(line(report, "apic-ids"), apic_ids, "{outcome}");
    assert_eq!(line(report, "baud"), "115200", "{outcome}");
    let slept = figure(report, "clock") / 1e6;
    assert!(slept >= SLEEP_MILLISECONDS, "{outcome}");
    outcome
}

/// Asserts that the run ended before the program began, with one line that has these words.
#[track_caller]
fn assert_refused(outcome: Outcome, words: &[&str]) {
    let outcome = outcome.failed(125, words);
    let lines = (outcome.stdout.len(), outcome.stderr.lines().count());
    assert_eq!(lines, (0, 1), "{outcome}");
}
