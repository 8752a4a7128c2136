//! Plain Rust with `std`: the same results as on Linux, on stacks that grow.

use std::collections::BTreeSet;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use qemu_tests::{Guest, Outcome, built, root};

static CASES: LazyLock<PathBuf> = LazyLock::new(|| built("std/cases", false));

/// The cases that need nothing of Stacklet.
const PORTABLE: [&str; 11] = [
    "locks",
    "waits",
    "locals",
    "growth",
    "futex",
    "guarded_stack",
    "unwinding",
    "foreign_frames",
    "own_stack",
    "poison",
    "soft_budget",
];

fn cases() -> Guest {
    Guest::new(&*CASES).options(["--env", "RUST_BACKTRACE=0"])
}

/// Builds a package of `guests/std` for Linux.
fn native(package: &str) -> Command {
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).join("native-std");
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--locked", "--package", package, "--target-dir"]);
    let workspace = root().join("qemu-tests/guests/std");
    Outcome::of(cargo.arg(&target).current_dir(workspace)).failed(0, &[]);
    Command::new(target.join("debug").join(package))
}

/// The numbers that a case has printed.
fn figures(outcome: &Outcome) -> Vec<u64> {
    let lines = outcome.stdout.lines();
    lines.filter_map(|line| line.parse().ok()).collect()
}

#[test]
fn threads_locks_and_panics_behave_as_on_linux() {
    let linux = Outcome::of(native("cases").args(PORTABLE)).failed(0, &[]);
    assert!(linux.stdout.ends_with("dropped main's\n"), "{linux}");
    for (cpus, stress) in [("1", false), ("4", false), ("2", true)] {
        let guest = cases().options(["--cpus", cpus]).stress(stress);
        let outcome = guest.args(PORTABLE).passes();
        assert_eq!(outcome.stdout, linux.stdout);
        assert!(outcome.stat("alloca_heap_blocks") > 20, "{outcome}");
    }
}

#[test]
fn a_program_has_streams_and_an_environment() {
    let rest = "0123456789".repeat(3000);
    let sum = |sum: u32, byte| sum.rotate_left(3) ^ u32::from(byte);
    let sum = rest.bytes().fold(0, sum);
    let guest = cases().options(["--env", "GREETING=a=b c"]);
    let outcome = guest.input(format!("é\n{rest}")).args(["streams"]).passes();
    let expected = format!("\"é\\n\" 30000 {sum} [127, 69, 76, 70]\nOk(\"a=b c\")\nstreams ok\n");
    assert_eq!(outcome.stdout, expected);
    assert_eq!(outcome.stderr, "two pieces\n");
}

#[test]
fn randomness_differs_from_run_to_run() {
    let [first, second] = [(); 2].map(|()| cases().args(["random"]).passes().stdout);
    let [first, second] = [&first, &second].map(|text| text.split_once(' ').unwrap());
    assert!(first.0 != second.0 && first.1 != second.1, "{first:?}");
}

#[test]
fn what_the_kernel_lacks_is_an_error() {
    cases().args(["absent"]).passes();
}

/// What a shared library cannot do without.
fn imports(library: &Path) -> BTreeSet<String> {
    let listing = Outcome::of(Command::new("nm").arg("--dynamic").arg(library)).failed(0, &[]);
    let name = |line: &str| {
        Some(
            line.trim()
                .strip_prefix("U ")?
                .split('@')
                .next()?
                .to_owned(),
        )
    };
    listing.stdout.lines().filter_map(name).collect()
}

#[test]
fn every_function_that_std_can_call_links() {
    let mut rustc = Command::new("rustc");
    let folder = Outcome::of(rustc.args(["--print", "target-libdir"])).stdout;
    let files = std::fs::read_dir(folder.trim()).unwrap();
    let mut files = files.map(|entry| entry.unwrap().path());
    let is_std = |file: &PathBuf| {
        let name = file.file_name().unwrap().to_string_lossy();
        name.starts_with("libstd-") && name.ends_with(".so")
    };
    let mut names = imports(&files.find(is_std).unwrap());
    // Only a shared library has the first. The rest are an old glibc's names for `stat` and its kin.
    names.retain(|name| name != "__tls_get_addr" && !name.contains("xstat"));
    names.extend(["stat64", "lstat64", "fstat64", "fstatat64"].map(String::from));
    assert!(names.len() > 150, "{names:?}");

    let folder = tempfile::tempdir().unwrap();
    let (rust, table) = (folder.path().join("all.rs"), folder.path().join("table.s"));
    std::fs::write(&rust, "fn main() { print!(\"linked\") }").unwrap();
    let words: String = names.iter().map(|it| format!(".quad {it}\n")).collect();
    std::fs::write(&table, format!(".section .data.all, \"awR\"\n{words}")).unwrap();
    assert_eq!(Guest::new(rust).with(table).passes().stdout, "linked");
}

#[test]
fn backtraces_have_names_and_lines() {
    let guest = Guest::new(&*CASES).env("RUST_BACKTRACE", "1");
    let outcome = guest.args(["backtrace", "uncaught"]).run().exited(101);
    let (captured, reported) = outcome.stderr.split_once("nothing catches").unwrap();
    assert!(
        captured.starts_with("   0: cases::panics::backtrace::"),
        "{captured}"
    );
    for text in [captured, reported] {
        assert_eq!(text.matches(": cases::panics::guarded\n").count(), 80);
        assert!(text.matches("src/panics.rs:").count() > 80, "{text}");
        assert!(text.contains("cases::main") && !text.contains("<unknown>"));
    }
    assert!(outcome.stat("splits") > 3);
}

#[test]
fn an_overflow_ends_the_program() {
    let guest = cases().options(["--budget", "1M"]).args(["overflow"]);
    let words = ["thread 'parent' overflowed its stack", "overflow::runaway"];
    let outcome = guest.run().exited(134).failed(134, &words);
    assert_eq!(outcome.stdout, "");
    assert_eq!(outcome.stat("peak_stack_bytes") >> 19, 2, "{outcome}");
}

#[test]
fn a_write_to_a_protected_page_is_reported() {
    let outcome = cases().args(["hit_guard"]).run();
    outcome.failed(134, &["protected page", "has been written to"]);
}

#[test]
fn a_deadlock_names_its_threads() {
    let outcome = cases().args(["deadlock"]).run();
    outcome.failed(134, &["deadlock", "thread 'sleeper' waits"]);
}

#[test]
fn settings_reach_new_threads() {
    cases().args(["settings"]).passes();
}

#[test]
fn unwinding_checks_and_parked_threads_stay_cheap() {
    let guest = cases().options(["--icount"]);
    let outcome = guest
        .args(["unwinding_cost", "check_cost", "parked"])
        .passes();
    let [with_destructor, without, check, parked] = figures(&outcome)[..] else {
        panic!("{outcome}");
    };
    assert!(
        without < with_destructor && with_destructor <= 3000,
        "{outcome}"
    );
    assert!((5..=20).contains(&check), "{outcome}");
    // A goroutine's stack alone has 2,048.
    assert!((500..2048).contains(&parked), "{outcome}");
}

static CRATES: LazyLock<PathBuf> = LazyLock::new(|| built("std/crates", false));

#[test]
fn syn_parses_and_drops_what_8_mib_cannot_hold() {
    const SIGABRT: i32 = 6;
    let mut linux = Command::new("sh");
    linux.args(["-c", r#"ulimit -s 8192 && ulimit -c 0 && exec "$0" syn"#]);
    let linux = linux.arg(native("crates").get_program()).output().unwrap();
    assert_eq!(linux.status.signal(), Some(SIGABRT));

    let outcome = Guest::new(&*CRATES).args(["syn"]).passes();
    assert_eq!(outcome.stdout, "40001 levels\n");
    assert!(
        outcome.stat("peak_stack_bytes") > 2 * (8 << 20),
        "{outcome}"
    );
}

#[test]
fn rayon_computes_on_four_cpus() {
    let outcome = Guest::new(&*CRATES).options(["--cpus", "4"]).passes();
    assert_eq!(outcome.stdout, "17984 primes on 4 CPUs\n");
    assert_eq!(outcome.stat("threads_spawned"), 4);
}

#[test]
fn the_examples_recurse_and_refuse() {
    let threads = Guest::example("threads.rs").passes();
    assert_eq!(threads.stdout, "[1000000, 2000000, 3000000]\n");
    assert!(threads.stat("peak_stack_bytes") > 40 << 20, "{threads}");
    let parser = Guest::example("soft_budget.rs").passes();
    assert_eq!(parser.stdout, "Ok(10000)\nErr(TooDeep)\n");
}

/// Here `thread::park` is inlined, and the link must still see that its loop waits.
#[test]
fn the_benchmark_s_parked_threads_hold_one_segment() {
    let guest = Guest::new(root().join("bench/programs/parked_std.rs"));
    let outcome = guest.options(["--icount"]).args(["10000"]).passes();
    let bytes = outcome.stdout.trim().strip_prefix("bytes ").unwrap();
    assert!((500..2048).contains(&bytes.parse().unwrap()), "{outcome}");
}
