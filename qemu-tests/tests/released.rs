//! What the users of a release have must keep working: its programs, images, packages and JSON.
//!
//! All of it comes from `compat/0.1.0.tar.xz`, which `compat/store` made and nobody edits. If a test
//! here fails, the change is at fault and not the program.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use qemu_tests::{Guest, Outcome, root, stacklet};
use serde_json::Value;

/// The stored files, beside today's crates where the release had its own.
struct Release(PathBuf);

impl Release {
    /// Each test has its own copy, always in one place so that builds are cached.
    fn unpack(test: &str) -> Self {
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("released-{test}"));
        let _ = fs::remove_dir_all(&folder);
        fs::create_dir_all(&folder).unwrap();
        let archive = root().join("compat/0.1.0.tar.xz");
        succeeds(
            Command::new("tar")
                .arg("-xf")
                .arg(archive)
                .current_dir(&folder),
        );
        for name in ["Cargo.toml", "boot", "kernel", "libc", "runtime"] {
            symlink(root().join(name), folder.join(name)).unwrap();
        }
        Self(folder)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    /// A command in `qemu-tests/guests/`, with `arguments` split at spaces.
    fn command(&self, mut command: Command, arguments: &str) -> Outcome {
        let guests = self.path("qemu-tests/guests");
        succeeds(command.args(arguments.split(' ')).current_dir(guests))
    }

    /// Builds an image once, for any number of runs.
    fn build(&self, arguments: &str) -> Guest {
        self.command(stacklet(), &format!("build -o image.elf {arguments}"));
        Guest::new(self.path("qemu-tests/guests/image.elf"))
    }

    /// The sources in a folder of guests, but for those whose names start with one of `others`.
    fn sources(&self, folder: &str, others: &[&str]) -> String {
        let files = self.path("qemu-tests/guests").join(folder).read_dir();
        let names = files.unwrap().map(|file| file.unwrap().file_name());
        let names: BTreeSet<String> = names.map(|name| name.into_string().unwrap()).collect();
        let wanted = names.iter().filter(|name| {
            !name.ends_with(".h") && !others.iter().any(|other| name.starts_with(other))
        });
        Vec::from_iter(wanted.map(|name| format!("{folder}/{name}"))).join(" ")
    }
}

#[track_caller]
fn succeeds(command: &mut Command) -> Outcome {
    Outcome::of(command).failed(0, &[])
}

#[track_caller]
fn assert_prints(outcome: &Outcome, words: &str) {
    assert!(outcome.stdout.contains(words), "no {words:?}\n{outcome}");
}

fn json(file: &Path) -> Value {
    serde_json::from_slice(&fs::read(file).unwrap()).unwrap()
}

/// Each key in `value` with the path to it and the type of what it holds. Trace events of each
/// phase have keys of their own.
fn keys(path: &str, value: &Value) -> BTreeSet<String> {
    match value {
        Value::Object(members) => {
            let phase = value["ph"].as_str().unwrap_or_default();
            let inside = |(key, member)| keys(&format!("{path}{phase}.{key}"), member);
            members.iter().flat_map(inside).collect()
        }
        Value::Array(items) => items.iter().flat_map(|item| keys(path, item)).collect(),
        Value::Number(_) => [format!("{path}: number")].into(),
        Value::String(_) => [format!("{path}: string")].into(),
        Value::Bool(_) | Value::Null => [path.to_owned()].into(),
    }
}

#[track_caller]
fn assert_keeps_keys(then: &Value, now: &Value) {
    let (then, now) = (keys("", then), keys("", now));
    assert!(then.len() >= 7, "{then:?}");
    let lost = Vec::from_iter(then.difference(&now));
    assert!(lost.is_empty(), "keys are lost: {lost:?}");
}

/// Runs `examples/shapes.rs`, from its source or its image, for its figures and its trace.
fn trace_shapes(release: &Release, program: &str) -> (Value, Value) {
    let options = "--icount --timeout 240 --stats stats.json --trace trace.json --report page.html";
    let outcome = release.command(stacklet(), &format!("run ../../{program} {options}"));
    assert_eq!(outcome.stdout, "3 of 4 threads came back\n");
    let written = |name| release.path("qemu-tests/guests").join(name);
    let page = fs::read_to_string(written("page.html")).unwrap();
    assert!(page.contains("shapes::dive") && page.contains("ever deeper waves"));
    (json(&written("stats.json")), json(&written("trace.json")))
}

#[test]
fn its_images_run_trace_and_pass_the_check() {
    let release = Release::unpack("images");
    let (stats, trace) = trace_shapes(&release, "made/shapes.elf");
    let stored = json(&release.path("made/stats.json"));
    for (key, figure) in stored.as_object().unwrap() {
        assert_eq!(stats[key], *figure, "{key}");
    }
    assert_keeps_keys(&json(&release.path("made/trace.json")), &trace);
    let events = trace["traceEvents"].as_array().unwrap().iter();
    let splits = events.filter(|event| event["name"] == "split").count();
    assert_eq!(stats["splits"], splits);

    // Its kernel still understands the options that it is sent at boot.
    let options = "--cpus 2 --first-segment 1K --min-segment 4K --max-segment 64K \
                   --extra-reserve 64 --budget 64M --large-stack 128K --argument-bytes 512";
    let in_c = Guest::new(release.path("made/stackmap.elf"));
    let outcome = in_c.clone().options(options.split(' ')).passes();
    outcome.failed(0, &["main at ", "debug/stackmap.c:139"]);
    let refused = in_c.options(["--min-segment", "2M"]).run();
    refused.failed(125, &["min_segment is larger than max_segment"]);

    for image in ["shapes", "stackmap"] {
        let report = release.command(stacklet(), &format!("check ../../made/{image}.elf"));
        assert_prints(&report, "Proved");
    }
    let maps = release.command(stacklet(), "maps ../../made/stackmap.elf --json");
    let (maps, stored) = (
        serde_json::from_str::<Value>(&maps.stdout).unwrap(),
        json(&release.path("made/maps.json")),
    );
    assert_keeps_keys(&stored, &maps);
    assert_eq!(maps["functions"][0]["name"], stored["functions"][0]["name"]);
}

#[test]
fn its_package_runs_traces_and_passes_the_check() {
    let release = Release::unpack("package");
    let own_files = || {
        ["Cargo.toml", "src/main.rs"]
            .map(|name| fs::read(release.path("made/package").join(name)).unwrap())
    };
    let (before, trace) = (own_files(), release.path("trace.json"));
    let image = release.build("../../made/package");
    let outcome = image.options([Path::new("--trace"), &trace]).passes();
    assert_prints(&outcome, "100000 calls deep");
    assert!(outcome.stat("segments_allocated") >= 9, "{outcome}");
    assert!(json(&trace).to_string().contains("package::descend"));
    assert_prints(&release.command(stacklet(), "check image.elf"), "Proved");
    assert_eq!(own_files(), before);
}

#[test]
fn its_examples_build_and_run() {
    let release = Release::unpack("examples");
    let example = |name| release.build(&format!("../../examples/{name}"));
    for (name, words) in [
        ("hello.c", "Hello from C\n"),
        ("hello.rs", "Hello from Rust\n"),
        ("tour.rs", "pass its budget"),
        ("collector.rs", "lists intact\n"),
        ("inline_cache.rs", "the sum is 4035600, after 401 lookups\n"),
    ] {
        assert_prints(&example(name).passes(), words);
    }
    let guide = example("guide.c");
    for step in ["split", "alloca", "interrupts"] {
        assert!(guide.clone().args([step]).passes().stat("splits") > 0);
    }
    let overflow = guide.args(["overflow"]).options(["--budget", "1M"]);
    assert_prints(&overflow.passes(), "it was cancelled");

    let (stats, trace) = trace_shapes(&release, "examples/shapes.rs");
    assert_keeps_keys(&json(&release.path("made/stats.json")), &stats);
    assert_keeps_keys(&json(&release.path("made/trace.json")), &trace);
}

#[test]
fn its_example_packages_build_and_run() {
    let release = Release::unpack("packages");
    let json = release.build("../../examples/json");
    let deep = json.input("[".repeat(50_000) + &"]".repeat(50_000));
    assert_eq!(deep.passes().stdout, "depth 50000\n");
    let port = release.build("../../examples/minimal-kernel").run();
    assert_prints(&port.failed(0, &[]), "it would pass its budget\n");
}

#[test]
fn its_guests_in_rust_build_and_run() {
    let release = Release::unpack("rust");
    // Between them the cases name the whole API. Those that run depend on no tuning.
    let kernel = release.build("kernel/main.rs");
    let cases = "recursion stack_arguments buffers ensure check_only invalid_settings join detach \
                 sleep mutex condvar channel poison budget panic overflow_handler interrupt_handler";
    for case in cases.split(' ') {
        kernel.clone().args([case]).passes();
    }
    let debug = release.build("debug/main.rs debug/points.ll");
    for case in ["own", "stopped", "values", "patching"] {
        debug.clone().args([case]).passes();
    }
    let machine = release.build("boot/machine.rs").options(["--mem", "32M"]);
    assert_prints(&machine.args(["one"]).passes(), "[\"one\"]\ncpus 1\n");
    // Its hot split is now cured, unless every check is kept.
    let names = release
        .build("names.rs --keep-checks")
        .args(["one"])
        .passes();
    assert!(names.stat("splits") >= 1000, "{names}");
    let unchecked = release.build("abi/unchecked.rs").args(["1000000"]);
    assert_prints(&unchecked.passes(), "swept\n");
    let mixed = release.build("libc/mixed.rs libc/mixed.c").passes();
    assert_prints(&mixed, "C says 3.5\n11\n");

    let gcc = Command::new("gcc");
    release.command(gcc, "-c -O2 -fPIC proof/unchecked.c");
    let painted = release.build("proof/painted.rs proof/cases.c unchecked.o --stress");
    let outcome = painted.stress(true).passes();
    assert_eq!(outcome.stdout.matches(": ok\n").count(), 17, "{outcome}");
}

#[test]
fn its_guests_in_c_build_and_run() {
    let release = Release::unpack("c");
    let prebuilt = "abi/prebuilt_object.c abi/prebuilt_archive.c proof/unchecked.c";
    release.command(Command::new("gcc"), &format!("-c -O2 -fPIC {prebuilt}"));
    let sweep = release.sources("abi", &["before_main", "fatal", "prebuilt", "unchecked.rs"]);
    let flags = "--cflags=-O1 --cflags=-Wno-psabi --cflags=-lz";
    let sweep = format!("{sweep} prebuilt_object.o prebuilt_archive.o {flags}");
    let outcome = release.build(&sweep).args(["plain"]).passes();
    assert_prints(&outcome, " cases, 0 failures\n");

    let stacks = release.build(&release.sources("libc/stacks", &[]));
    let cases = "jumps contexts split_contexts exits overflows abandoned_in_libc settings";
    assert_prints(&stacks.args(cases.split(' ')).passes(), "settings ok\n");
    let compare = release.sources("libc/compare", &[]) + " --cflags=-w";
    let compare = release.build(&compare).args(["8", "two words", ""]);
    let input = format!("head 12 3.5\na line;and {:3000}\n", "");
    compare.input(input).run().exited(42);

    for (program, words) in [
        ("abi/before_main.c --cflags=-fexceptions", "11 2 42\n"),
        ("libc/replace.c --cflags=-std=c99", "our getline 7\n"),
        ("proof/main.c proof/cases.c unchecked.o", ": ok\n"),
    ] {
        assert_prints(&release.build(program).passes(), words);
    }
    release.build("debug/stackmap.c --cc clang").passes();
    release.build("debug/gdb.c").passes();
    let aborts = release.build("debug/backtrace.c").args(["abort"]);
    aborts.run().failed(134, &["bottom at", "backtrace.c:21"]);
    let smashes = release.build("abi/fatal.c --cflags=-fstack-protector-strong");
    smashes
        .args(["smash"])
        .run()
        .failed(134, &["stack smashing"]);
}

#[test]
fn its_guests_for_linux_build_and_run() {
    let release = Release::unpack("linux");
    release.command(Command::new("gcc"), "-c -O2 linux/unchecked.c");
    let run = |arguments: &str| {
        let arguments = format!("--signal=KILL 120 ./program {arguments}");
        release.command(Command::new("timeout"), arguments.trim_end())
    };
    for source in ["growth.c", "signals.c", "exceptions.cc"] {
        let build = format!("cc -O2 -fnon-call-exceptions linux/{source} unchecked.o -o program");
        release.command(stacklet(), &build);
        let cases = run("").stdout;
        assert!(!cases.is_empty());
        cases.lines().for_each(|case| _ = run(case));
    }
    release.command(stacklet(), "cc linux/small.c -o program");
    assert_eq!(run("40").stdout, "40\n");
}
