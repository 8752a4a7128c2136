//! Runs the cases in `guests/abi/`, each at every distance from a segment boundary.

use std::path::PathBuf;
use std::process::Command;

use qemu_tests::{COMPILERS, Guest, Outcome, root};
use tempfile::TempDir;

const SOURCES: [&str; 12] = [
    "alloca.c",
    "arguments.c",
    "assembly.s",
    "calls.c",
    "ir.c",
    "ir.ll",
    "jumps.c",
    "registers.c",
    "splitstack.c",
    "unchecked.c",
    "variadic.c",
    "zlib.c",
];
/// A few cases are for one compiler only.
const FEWEST_CASES: usize = 70;

/// Builds an object and an archive as a distribution would.
fn prebuild(folder: &TempDir) -> [PathBuf; 2] {
    let run = |command: &mut Command| Outcome::of(command.current_dir(folder)).failed(0, &[]);
    let sources = ["prebuilt_object.c", "prebuilt_archive.c"];
    run(Command::new("gcc")
        .args([
            "-O2",
            "-fPIC",
            "-fstack-protector-strong",
            "-fcf-protection",
            "-c",
        ])
        .args(sources.map(|name| root().join("qemu-tests/guests/abi").join(name))));
    run(Command::new("ar").args(["rcs", "libprebuilt.a", "prebuilt_archive.o"]));
    ["prebuilt_object.o", "libprebuilt.a"].map(|name| folder.path().join(name))
}

fn sweep(compiler: &str, flags: &str, stress: bool) {
    let folder = TempDir::new().unwrap();
    let files = SOURCES.map(|name| PathBuf::from("abi").join(name));
    let files = files.into_iter().chain(prebuild(&folder));
    let outcome = (files.fold(Guest::new("abi/sweep.c"), Guest::with))
        .cc(compiler, &format!("{flags} -Wno-psabi -lz"))
        .stress(stress)
        .args([if stress { "stress" } else { "plain" }])
        .passes();
    let cases = outcome.stdout.strip_suffix(" cases, 0 failures\n");
    let cases = cases.and_then(|count| count.parse::<usize>().ok());
    assert!(cases >= Some(FEWEST_CASES), "{outcome}");
    assert!(outcome.stat("splits") > 10_000, "{outcome}");
    assert!(outcome.stat("alloca_heap_blocks") > 1000, "{outcome}");
}

macro_rules! levels {
    ($($name:ident: $compiler:literal $flags:literal;)*) => {$(
        #[test]
        fn $name() {
            sweep($compiler, $flags, false);
            sweep($compiler, $flags, true);
        }
    )*};
}

levels! {
    gcc_o0: "gcc" "-O0";
    gcc_o1: "gcc" "-O1";
    gcc_o2: "gcc" "-O2";
    gcc_o3: "gcc" "-O3";
    gcc_os: "gcc" "-Os";
    clang_o0: "clang" "-O0";
    clang_o1: "clang" "-O1";
    clang_o2: "clang" "-O2";
    clang_o3: "clang" "-O3";
    clang_os: "clang" "-Os";
}

#[test]
fn large_code_model() {
    for compiler in COMPILERS {
        sweep(compiler, "-O1 -mcmodel=large -fPIC", true);
    }
}

/// These reorder the prologue, and copy registers with `lea`.
#[test]
fn other_schedulers() {
    for tuning in ["k8", "atom"] {
        sweep("gcc", &format!("-O2 -mtune={tuning}"), false);
    }
}

#[test]
fn hardening_flags() {
    let flags = "-O2 -fPIC -mavx2 -fstack-protector-all -fstack-clash-protection -fcf-protection \
                 -fno-omit-frame-pointer -fpatchable-function-entry=5,2 -D_FORTIFY_SOURCE=2";
    for compiler in COMPILERS {
        sweep(compiler, flags, false);
    }
}

#[test]
fn a_million_calls_with_a_large_alloca_hold_one_block() {
    for compiler in COMPILERS {
        let outcome = (Guest::new("abi/sweep.c").with("abi/alloca.c"))
            .cc(compiler, "-O2 -DCALLS=1000000")
            .args(["plain", "calls_do_not_pile_up_blocks"])
            .passes();
        assert!(outcome.stat("alloca_heap_blocks") >= 1_000_000, "{outcome}");
    }
}
