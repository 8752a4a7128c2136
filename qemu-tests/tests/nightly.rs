//! Next year's compiler and Cargo, as far as this machine has them.

use std::io::Write;
use std::process::Command;

use qemu_tests::{Guest, Outcome, stacklet};

/// The version of rustup's nightly, as an image's debug information gives it.
fn nightly_version() -> Option<String> {
    let mut rustc = Command::new("rustup");
    let output = rustc
        .args(["run", "nightly", "rustc", "-V"])
        .output()
        .ok()?;
    let version = String::from_utf8(output.stdout).ok()?;
    Some(version.strip_prefix("rustc ")?.trim().to_owned())
}

#[test]
fn a_rust_program_with_patch_points_runs_with_nightly() {
    let Some(version) = nightly_version() else {
        // Not `eprintln!`, whose text libtest hides when a test passes.
        let note = "NOT TESTED: rustup has no nightly; `rustup toolchain install nightly` adds it";
        return writeln!(std::io::stderr(), "{note}").unwrap();
    };
    let folder = tempfile::tempdir().unwrap();
    let image = folder.path().join("inline_cache.elf");
    let mut build = stacklet();
    build.args(["build", "examples/inline_cache.rs", "-o"]);
    build.arg(&image).env("RUSTUP_TOOLCHAIN", "nightly");
    let built = Outcome::of(&mut build).failed(0, &[]);
    assert!(!built.stderr.contains("warning"), "{built}");
    let contents = std::fs::read(&image).unwrap();
    let producer = format!("rustc version {version}");
    let is_nightlys = String::from_utf8_lossy(&contents).contains(&producer);
    assert!(is_nightlys, "another compiler built it\n{built}");

    let outcome = Guest::new(image).passes();
    assert!(outcome.stat("splits") > 0, "{outcome}");
    for line in [
        "600 calls needed 1 lookup\n",
        "the sum is 4035600, after 401 lookups\n",
    ] {
        assert!(outcome.stdout.contains(line), "{outcome}");
    }
}
