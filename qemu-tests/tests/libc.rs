//! The C library: the same output as glibc, and right behaviour on growing stacks.

use std::fs::{self, File};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::LazyLock;

use qemu_tests::{COMPILERS, Guest, Outcome, root, stacklet};
use tempfile::TempDir;

const HARDENED: &str = "-O2 -D_FORTIFY_SOURCE=2 -fstack-protector-strong";

fn guests() -> PathBuf {
    root().join("qemu-tests/guests/libc")
}

fn sources(folder: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(guests().join(folder)).unwrap();
    let mut files: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    files.retain(|file| file.extension().is_some_and(|extension| extension == "c"));
    files.sort();
    files
}

fn guest(files: &[PathBuf]) -> Guest {
    files[1..].iter().fold(Guest::new(&files[0]), Guest::with)
}

/// Builds and runs a program on the host, with glibc, an 8 MiB stack and no environment.
fn run_natively(
    files: &[PathBuf],
    compiler: &str,
    flags: &str,
    arguments: &[&str],
    input: &[u8],
) -> Output {
    let folder = TempDir::new().unwrap();
    // The name that the guest has too.
    let program = folder.path().join(files[0].file_stem().unwrap());
    let mut build = match compiler {
        "clang" => Command::new(stacklet_cli::clang().unwrap()),
        _ => Command::new(compiler),
    };
    build
        .args(flags.split(' '))
        .args(files)
        .args(["-lm", "-o"])
        .arg(&program);
    Outcome::of(build.current_dir(&folder)).failed(0, &[]);
    fs::write(folder.path().join("input"), input).unwrap();
    Command::new("sh")
        .args([
            "-c",
            r#"ulimit -s 8192 && ulimit -c 0 && exec env -i "$@""#,
            "sh",
        ])
        .arg(program)
        .args(arguments)
        .current_dir(&folder)
        .stdin(File::open(folder.path().join("input")).unwrap())
        .output()
        .unwrap()
}

/// Reports the first line that differs: the whole text is far too long to read.
#[track_caller]
fn assert_same_text(ours: &[u8], glibc: &[u8]) {
    let lines = |text: &[u8]| -> Vec<String> {
        let lines = text.split(|&byte| byte == b'\n');
        lines.map(|line| line.escape_ascii().to_string()).collect()
    };
    let (ours, glibc) = (lines(ours), lines(glibc));
    for (index, (ours, glibc)) in ours.iter().zip(&glibc).enumerate() {
        assert_eq!(ours, glibc, "line {} is not what glibc prints", index + 1);
    }
    assert_eq!(ours.len(), glibc.len(), "the number of lines");
}

fn compare_with_glibc(compiler: &str, flags: &str, rounds: &str, options: &[&str]) {
    let mut input = format!("head 12 3.5\na line that is long;and {:300}\n", "").into_bytes();
    input.extend((0..=255).cycle().take(2500));
    let (files, arguments) = (sources("compare"), [rounds, "two words", ""]);
    let flags = format!("{flags} -w");
    let glibc = run_natively(&files, compiler, &flags, &arguments, &input);
    assert_eq!(
        glibc.status.code(),
        Some(42),
        "{}",
        glibc.stderr.escape_ascii()
    );

    let program = guest(&files).cc(compiler, &flags).options(options);
    let ours = program.args(arguments).input(input).run();
    assert_eq!(ours.status, 42, "{}", ours.stderr);
    assert_same_text(&ours.raw_stdout, &glibc.stdout);
    assert!(
        ours.stderr.as_bytes().ends_with(&glibc.stderr),
        "{}",
        ours.stderr
    );
    assert!(ours.exited(42).stat("splits") > 100);
}

#[test]
fn prints_as_glibc_with_gcc_hardened() {
    compare_with_glibc("gcc", HARDENED, "300", &["--cpus", "2"]);
}

#[test]
fn prints_as_glibc_with_gcc_unoptimised_under_stress() {
    compare_with_glibc("gcc", "-O0", "8", &["--stress"]);
}

#[test]
fn prints_as_glibc_with_clang_optimised() {
    compare_with_glibc("clang", "-O3", "120", &["--keep-checks"]);
}

#[test]
fn prints_as_glibc_with_clang_hardened_under_stress() {
    compare_with_glibc("clang", HARDENED, "8", &["--stress"]);
}

/// The image of `stacks/`, which is built once for each compiler.
fn stacks(compiler: &str) -> Guest {
    fn build(compiler: &str) -> PathBuf {
        let image = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("libc-{compiler}.elf"));
        let mut command = stacklet();
        command.args(["build", "--cc", compiler, "-o"]).arg(&image);
        Outcome::of(command.args(sources("stacks"))).failed(0, &[]);
        image
    }
    static GCC: LazyLock<PathBuf> = LazyLock::new(|| build("gcc"));
    static CLANG: LazyLock<PathBuf> = LazyLock::new(|| build("clang"));
    Guest::new(if compiler == "gcc" { &*GCC } else { &*CLANG })
}

/// Each case also checks in the guest that it grew, and that it left no segment behind.
#[track_caller]
fn pass(guest: Guest, cases: &[&str]) {
    let outcome = guest.args(cases).passes();
    for case in cases {
        assert!(
            outcome.stdout.contains(&format!("{case} ok\n")),
            "{outcome}"
        );
    }
}

fn pass_everywhere(cases: &[&str]) {
    for compiler in COMPILERS {
        for stress in [false, true] {
            pass(stacks(compiler).stress(stress), cases);
        }
    }
}

#[test]
fn jumps_and_contexts_cross_segments() {
    pass_everywhere(&["jumps", "contexts", "split_contexts"]);
}

#[test]
fn threads_exit_and_overflow_alone() {
    pass_everywhere(&["exits", "overflows", "abandoned_in_libc"]);
}

#[test]
fn the_stack_api_works() {
    pass(stacks("gcc"), &["settings"]);
    pass(stacks("clang"), &["settings"]);
}

#[test]
fn a_parked_thread_costs_at_most_1024_bytes() {
    pass(stacks("gcc"), &["parked"]);
    pass(stacks("clang"), &["parked"]);
}

#[test]
fn running_out_of_memory_gives_errors() {
    pass(stacks("gcc").options(["--mem", "32M"]), &["exhaustion"]);
}

#[test]
fn threads_outlive_main() {
    let outcome = stacks("gcc").args(["main_exits"]).passes();
    assert_eq!(
        outcome.stdout,
        "main left after 2 clean-ups\nexit handler\n"
    );
}

#[test]
fn faults_abort_with_their_cause() {
    for (case, message) in [
        (
            "asserts",
            "asserts: Assertion `getenv(\"MISSING\")' failed.",
        ),
        ("frees_twice", "freed twice"),
        ("overruns", "buffer overflow detected"),
    ] {
        stacks("gcc").args([case]).run().failed(134, &[message]);
    }
}

#[test]
fn output_survives_abort_and_time_out() {
    let aborted = stacks("gcc").args(["aborts"]).run().failed(134, &[]);
    assert_eq!(aborted.stdout, "no newline, handler 6");
    let hung = stacks("gcc").options(["--timeout", "5"]).args(["hangs"]);
    assert_eq!(hung.run().failed(124, &[]).stdout, "before the hang");
}

#[test]
fn a_missing_function_is_named() {
    for compiler in COMPILERS {
        let outcome = Guest::new("libc/missing.c").cc(compiler, "-O2").run();
        outcome.failed(125, &["fork"]);
    }
}

#[test]
fn a_program_can_replace_functions() {
    for compiler in COMPILERS {
        let outcome = Guest::new("libc/replace.c")
            .cc(compiler, "-std=c99 -O1")
            .passes();
        assert_eq!(outcome.stdout, "copy from our arena, our getline 7\n");
    }
}

/// `minilua.c` is Lua 5.1 in one file, as LuaJIT ships it.
fn lua_source() -> PathBuf {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["metadata", "--locked", "--format-version", "1"]);
    let metadata = Outcome::of(cargo.current_dir(guests().join("lua"))).failed(0, &[]);
    let metadata: serde_json::Value = serde_json::from_str(&metadata.stdout).unwrap();
    let mut packages = metadata["packages"].as_array().unwrap().iter();
    let package = packages
        .find(|package| package["name"] == "luajit-src")
        .unwrap();
    Path::new(package["manifest_path"].as_str().unwrap())
        .with_file_name("luajit2/src/host/minilua.c")
}

#[test]
fn unmodified_lua_recurses_past_8_mib() {
    const SIGSEGV: i32 = 11;
    let (files, arguments) = ([lua_source()], ["/dev/stdin", "1000000"]);
    let script = fs::read(guests().join("lua/deep.lua")).unwrap();
    let native = run_natively(&files, "gcc", "-O0 -w", &arguments, &script);
    assert_eq!(native.status.signal(), Some(SIGSEGV));

    for compiler in COMPILERS {
        let lua = guest(&files).cc(compiler, "-O1 -w").args(arguments);
        let outcome = lua.input(script.clone()).passes();
        assert_eq!(outcome.stdout, "matched 1000000 of 1000000\ncaught 1.414\n");
        assert!(
            outcome.stat("peak_stack_bytes") > 4 * (8 << 20),
            "{outcome}"
        );
    }
}

#[test]
fn c_files_beside_rust_get_the_library() {
    let outcome = Guest::new("libc/mixed.rs").with("libc/mixed.c").passes();
    assert_eq!(outcome.stdout, "C says 3.5\n11\n");
    assert!(outcome.stat("splits") > 5);
}

/// All the Rust in a file, or under a folder.
fn code_at(path: &Path) -> String {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|it| code_at(&it.unwrap().path())).collect(),
        Err(_) => fs::read_to_string(path.with_extension("rs")).unwrap(),
    }
}

#[test]
fn each_module_uses_only_those_of_earlier_groups() {
    let folder = root().join("libc/src");
    let list = fs::read_to_string(folder.join("lib.rs")).unwrap();
    let mut earlier = Vec::new();
    for group in list.split("\n\n") {
        let names = group.lines().filter_map(|line| line.strip_prefix("mod "));
        let names: Vec<_> = names.map(|name| name.trim_end_matches(';')).collect();
        for name in &names {
            for path in code_at(&folder.join(name)).split("crate::").skip(1) {
                let is_in_name = |c: char| c.is_alphanumeric() || c == '_';
                let used = path.split(|c| !is_in_name(c)).next().unwrap();
                assert!(
                    used == *name || earlier.contains(&used),
                    "`{name}` uses `{used}`, which lib.rs does not list in an earlier group"
                );
            }
        }
        earlier.extend(names);
    }
    assert!(earlier.len() > 20, "{earlier:?}");
}
