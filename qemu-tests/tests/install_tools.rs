//! `scripts/setup` and `stacklet doctor`, on made-up machines that lack one thing or another.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;

use qemu_tests::{Outcome, root, stacklet};
use tempfile::TempDir;

/// A folder that is the whole `PATH`, so that no real package manager is within reach.
struct Machine(TempDir);

impl Machine {
    /// Has Rust, a shell's usual tools, and `programs`, which do nothing.
    fn with(programs: &[&str]) -> Self {
        let machine = Self(tempfile::tempdir().unwrap());
        let path = std::env::var_os("PATH").unwrap();
        for name in "bash cargo cat cut dirname env grep mkdir rustc sed sort tail uname".split(' ')
        {
            let mut places = std::env::split_paths(&path).map(|folder| folder.join(name));
            let real = places.find(|place| place.is_file()).expect(name);
            symlink(real, machine.0.path().join(name)).unwrap();
        }
        programs.iter().fold(machine, |it, name| it.fake(name, ":"))
    }

    fn debian(user: u32) -> Self {
        Self::with(&["gcc"])
            .fake("id", &format!("echo {user}"))
            .fake("apt-get", "echo \"ran apt-get $*\"")
            .fake("apt-cache", "echo 'Candidate: 1.0'")
    }

    fn fake(self, name: &str, script: &str) -> Self {
        let path = self.0.path().join(name);
        let _ = fs::remove_file(&path);
        // A file that this process wrote could still be open in another test's child, and not run.
        let write = "printf '#!/bin/sh\\n%s\\n' \"$1\" >\"$2\" && chmod +x \"$2\"";
        let status = Command::new("sh")
            .args(["-c", write, "sh", script])
            .arg(path)
            .status();
        assert!(status.unwrap().success());
        self
    }

    fn setup(&self, group: &str) -> Outcome {
        let mut setup = Command::new(root().join("scripts/setup"));
        setup.env("STACKLET_SETUP_LOG", self.0.path().join("log"));
        Outcome::of(setup.arg(group).env("PATH", self.0.path()))
    }

    /// What the installers printed.
    fn log(&self) -> String {
        fs::read_to_string(self.0.path().join("log")).unwrap_or_default()
    }

    fn doctor(&self) -> Outcome {
        Outcome::of(stacklet().arg("doctor").env("PATH", self.0.path()))
    }
}

const INSTALL: &str = "install --no-install-recommends qemu-system-x86 clang-";

#[test]
fn setup_is_silent_when_nothing_is_missing() {
    let machine = Machine::debian(0)
        .fake("qemu-system-x86_64", ":")
        .fake("clang-14", ":");
    let outcome = machine.setup("run");
    assert_eq!((outcome.status, &*outcome.stderr), (0, ""), "{outcome}");
}

#[test]
fn setup_installs_only_what_is_missing_as_root_or_through_sudo() {
    let sudo = Machine::debian(1000).fake("sudo", "shift; echo by sudo; \"$@\"");
    for (machine, by_sudo) in [(Machine::debian(0), false), (sudo, true)] {
        let outcome = machine.setup("run").failed(0, &[]);
        let lines: Vec<&str> = outcome.stderr.lines().collect();
        let steps = ["setup: missing: QEMU, clang", "setup: reading apt's lists"];
        assert_eq!((&lines[..2], lines.len()), (&steps[..], 3), "{outcome}");
        assert!(lines[2].starts_with("setup: installing qemu-system-x86 clang-"));
        let log = machine.log();
        assert!(log.contains("ran apt-get -q update"), "{log}");
        assert!(log.contains(&format!("--no-remove {INSTALL}")), "{log}");
        assert_eq!(log.contains("by sudo"), by_sudo);
    }
}

/// A machine whose apt removes qemu-utils unless its arguments match the shell pattern `keeps`.
fn with_a_conflict(keeps: &str) -> Machine {
    let script = format!(
        "case $* in --simulate{keeps}) ;; --simulate*) echo 'Remv qemu-utils [10]';; \
         *) echo \"ran apt-get $*\";; esac"
    );
    Machine::debian(0).fake("apt-get", &script)
}

#[test]
fn setup_keeps_a_package_that_apt_would_remove() {
    for (keeps, named) in [("*utils", " qemu-utils\n"), ("*utils/*", " qemu-utils/")] {
        let machine = with_a_conflict(keeps);
        let outcome = machine.setup("run");
        outcome.failed(0, &["qemu-utils must change version"]);
        let log = machine.log();
        assert!(log.contains("--no-remove") && log.contains(named), "{log}");
    }
}

#[test]
fn setup_names_a_removal_that_it_cannot_avoid_and_goes_on_unattended() {
    let machine = with_a_conflict("never");
    let outcome = machine.setup("run").failed(0, &[]);
    let at = |words| outcome.stderr.find(words).expect(words);
    assert!(at("REMOVE qemu-utils") < at("installing"), "{outcome}");
    let log = machine.log();
    assert!(
        log.contains(INSTALL) && !log.contains("--no-remove"),
        "{log}"
    );
}

#[test]
fn setup_wants_the_llvm_tools_that_match_rustc_for_the_tests() {
    let machine = Machine::debian(0)
        .fake("clang-14", ":")
        .fake("llvm-readobj", ":")
        .fake("rustup", ":");
    machine
        .setup("test")
        .failed(0, &["clang, LLVM's tools\n", " clang-", " llvm-"]);
}

#[test]
fn setup_without_the_rights_prints_the_command() {
    let machine = Machine::debian(1000).fake("sudo", "exit 1");
    let outcome = machine.setup("run");
    let outcome = outcome.failed(1, &[&format!("sudo apt-get {INSTALL}")]);
    assert_eq!(machine.log(), "", "{outcome}");
}

#[test]
fn setup_falls_back_on_the_plain_clang_and_reports_a_failed_install() {
    let machine = Machine::debian(0)
        .fake("apt-cache", ":")
        .fake("apt-get", "echo E: no; exit 100");
    machine.setup("run").failed(
        1,
        &["could not install qemu-system-x86 clang;", "E: no", "/log"],
    );
}

#[test]
fn setup_names_the_packages_of_other_distributions() {
    let bench = |manager| Machine::with(&["gcc", "clang-14", manager]).setup("bench");
    bench("dnf").failed(1, &["sudo dnf install qemu-system-x86 gcc-c++ golang"]);
    bench("pacman").failed(1, &["sudo pacman -S --needed qemu-system-x86 gcc go"]);
    bench("other").failed(1, &["QEMU, g++, Go", "qemu-system-x86 g++ golang-go"]);
}

#[test]
fn setup_explains_a_wrong_group_and_a_missing_or_old_rust() {
    Machine::with(&[]).setup("nonsense").failed(2, &["usage"]);
    let with_rustc = |script| Machine::with(&[]).fake("rustc", script).setup("run");
    with_rustc("exit 127").failed(1, &["Rust is missing", "rustup.rs"]);
    with_rustc("echo release: 1.63.0").failed(1, &["1.63.0 is older", "rustup update"]);
}

/// Asserts that the doctor's line for `name` starts with `verdict` and has `words`.
#[track_caller]
fn assert_line(outcome: &Outcome, verdict: &str, name: &str, words: &str) {
    let start = format!("{verdict:9}{name} ");
    let mut lines = outcome.stdout.lines();
    assert!(
        lines.any(|it| it.starts_with(&start) && it.contains(words)),
        "{start}\n{outcome}"
    );
}

#[test]
fn doctor_names_each_missing_tool_and_how_to_get_it() {
    let outcome = Machine::with(&[]).doctor().failed(1, &[]);
    for (verdict, names) in [
        ("MISSING", &["QEMU", "gcc"][..]),
        ("missing", &["clang", "g++", "gdb"]),
    ] {
        for name in names {
            assert_line(&outcome, verdict, name, "install it with");
        }
    }
    assert_line(&outcome, "ok", "rustc", "/rustc");
}

#[test]
fn doctor_passes_a_machine_that_lacks_only_what_some_options_need() {
    let machine = Machine::with(&["gcc", "qemu-system-x86_64"]);
    let outcome = machine
        .fake("clang", "echo clang version 99.0.0")
        .doctor()
        .failed(0, &[]);
    assert_line(&outcome, "missing", "clang", "is clang 99");
}

#[test]
fn doctor_finds_an_old_rust_and_a_cache_that_cannot_be_made() {
    let outcome = Machine::with(&[])
        .fake("rustc", "echo rustc 1.63.0")
        .doctor();
    assert_line(&outcome, "MISSING", "rustc", "rustup update");
    let outcome = Outcome::of(stacklet().arg("doctor").env("XDG_CACHE_HOME", "/dev/null"));
    assert_line(&outcome, "MISSING", "cache", "set XDG_CACHE_HOME");
}
