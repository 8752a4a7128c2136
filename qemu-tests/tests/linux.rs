//! `stacklet cc` and the runtime in a Linux process. These run natively, not in QEMU.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use qemu_tests::{Guest, Outcome, root, stacklet, stacklet_path};
use tempfile::{TempDir, tempdir};

/// All three linkers and kinds of executable, and the flags that change prologues and `longjmp`.
const BUILDS: [&str; 4] = [
    "-O2 -D_FORTIFY_SOURCE=2 -fstack-protector-strong -fcf-protection",
    "-O0 -no-pie -fno-pie -static -fuse-ld=gold",
    "-O3 -mtune=atom -fuse-ld=lld -Wl,--gc-sections,-z,execstack",
    "-Os -mcmodel=large",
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
fn jumps_that_pass_the_runtime_by() {
    all_cases_pass("jumps.c");
}

#[test]
fn coroutines_on_stacks_of_their_own() {
    all_cases_pass("coroutines.c");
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
    let folder = tempdir().unwrap();
    let broken = folder.path().join("broken.c");
    fs::write(&broken, "int f(void) { return missing; }").unwrap();
    Outcome::of(cc().arg("-c").arg(&broken)).failed(1, &["broken.c:1", "undeclared"]);
}

/// A program or library in a temporary folder, and what its build has said.
struct Built {
    path: PathBuf,
    notes: String,
    folder: TempDir,
}

impl Built {
    #[track_caller]
    fn by(mut compiler: Command, name: &str, flags: &str) -> Self {
        let folder = tempdir().unwrap();
        let path = folder.path().join("built");
        compiler.args(flags.split_whitespace()).arg(source(name));
        let said = succeeds(compiler.arg("-o").arg(&path).current_dir(&folder)).stderr;
        let notes = said.lines().filter(|line| !line.ends_with("Linux, once"));
        let notes = notes.collect();
        Self {
            path,
            notes,
            folder,
        }
    }

    #[track_caller]
    fn prints(&self, argument: &str) -> String {
        succeeds(native(&self.path).arg(argument).current_dir(&self.folder)).stdout
    }

    fn needs(&self, library: &str) -> bool {
        let mut readelf = Command::new("readelf");
        succeeds(readelf.arg("-d").arg(&self.path))
            .stdout
            .contains(library)
    }
}

#[test]
fn flags_are_honoured() {
    for flags in [
        "-O2 -static",
        "-O2 -static-pie -Wl,--gc-sections -ffunction-sections",
        "-O2 -fuse-ld=bfd -Wl,-z,separate-code -fpatchable-function-entry=5 -fno-plt",
        "-O2 -fuse-ld=gold -Wl,--gc-sections -freorder-blocks-and-partition",
        "-O2 -pg -mfentry",
        "-O2 -mcmodel=large",
        "-O0 -mcmodel=large -masm=intel",
        "-O2 -flto -pipe -fverbose-asm",
        "-Os -fno-exceptions -fsanitize=undefined",
    ] {
        let built = Built::by(cc(), "flags.c", flags);
        assert_eq!((built.notes.as_str(), flags), ("", flags));
        assert_eq!(built.prints("200000"), "200000 1\n", "{flags}");
        assert_eq!(built.needs("libc.so"), !flags.contains("-static"));
        let has_profile = built.folder.path().join("gmon.out").exists();
        assert_eq!(has_profile, flags.contains("-pg"));
    }
}

#[test]
fn cleanup_handlers_grow_without_exceptions() {
    let mut compiler = cc();
    compiler.arg(source("unchecked.c"));
    let built = Built::by(compiler, "growth.c", "-O2 -fno-exceptions");
    assert_eq!(built.prints("exit_and_cancel"), "");
}

#[test]
fn a_link_that_would_lose_cleanup_handlers_is_refused() {
    let folder = tempdir().unwrap();
    let mut link = cc();
    link.arg(source("flags.c")).arg("-Wl,--no-eh-frame-hdr");
    let outcome = Outcome::of(link.current_dir(&folder));
    assert_ne!(outcome.status, 0, "{outcome}");
    assert!(outcome.stderr.contains("--no-eh-frame-hdr cannot be"));
}

#[test]
fn flags_of_cxx_are_honoured() {
    let without = Built::by(cc(), "flags.cc", "-O2 -fno-exceptions");
    assert_eq!(without.prints(""), "100000\n");
    for flags in [
        "-static-libstdc++",
        "-static-libgcc",
        "-static-libstdc++ -static-libgcc",
    ] {
        let built = Built::by(cc(), "flags.cc", flags);
        assert_eq!(built.prints(""), "thrown\n", "{flags}");
        assert_eq!(built.needs("libstdc++"), !flags.contains("libstdc++"));
    }
}

#[test]
fn without_split_stacks_a_program_has_an_ordinary_one() {
    for (flags, note) in [
        ("-fno-split-stack", ""),
        (
            "-O1 -fsanitize=address",
            "-fsanitize=address builds without split stacks",
        ),
    ] {
        let built = Built::by(cc(), "flags.c", flags);
        assert!(built.notes.contains(note), "{}", built.notes);
        assert_eq!(built.prints("2000"), "2000 1\n");
        assert_ne!(Outcome::of(native(&built.path).arg("2000000")).status, 0);
    }
}

#[test]
fn stack_probes_are_turned_off_by_name_and_touch_no_page() {
    let built = Built::by(cc(), "faults.c", "-O2 -fstack-clash-protection");
    assert!(
        built
            .notes
            .contains("-fstack-clash-protection is turned off")
    );
    // The frames come to 25,600 pages.
    let faults: u32 = built.prints("100").trim().parse().unwrap();
    assert!((100..2000).contains(&faults), "{faults}");
}

#[test]
fn a_raised_stack_limit_raises_the_budget() {
    let built = Built::by(cc(), "faults.c", "-O2");
    let descend = |kib| Outcome::of(with_stack_limit(kib, &built).arg("1500"));
    descend("8192").failed(-1, &["raise STACKLET_BUDGET"]);
    descend("1048576").failed(0, &[]);
}

#[test]
fn a_source_from_a_pipe_is_mended_and_warned_about_once() {
    let script = r#"echo 'void g(); void f(int n) { int unused; char a[n]; g(a); }' |
        "$0" cc -Wall -xc - -S -o -"#;
    let outcome = succeeds(Command::new("sh").args(["-c", script]).arg(stacklet_path()));
    assert!(
        outcome.stdout.contains("__stacklet_allocate_array"),
        "{outcome}"
    );
    assert_eq!(outcome.stderr.matches("unused variable").count(), 1);
}

fn with_stack_limit(kib: &str, program: &Built) -> Command {
    let mut shell = Command::new("sh");
    shell.args(["-c", r#"ulimit -c 0 && ulimit -s "$0" && exec "$@""#, kib]);
    shell.arg(&program.path);
    shell
}

/// Has `host` run its plug-in `kib` deep, with this `RLIMIT_STACK`.
fn plug_in(host: &Built, library: &Built, kib: &str, stack_kib: &str) -> Outcome {
    Outcome::of(
        with_stack_limit(stack_kib, host)
            .arg(&library.path)
            .arg(kib),
    )
}

#[test]
fn unchecked_code_has_a_whole_stack_at_the_end_of_any_segment() {
    let host = Built::by(cc(), "host.c", "-O2");
    let library = Built::by(Command::new("gcc"), "library.c", "-O2 -shared -fPIC");
    for (kib, stack_kib) in [("8000", "8192"), ("8000", "256"), ("30000", "32768")] {
        let outcome = plug_in(&host, &library, kib, stack_kib);
        assert_eq!(outcome.stdout, "5\n", "{outcome}");
    }
}

#[test]
fn code_that_outgrows_even_the_reserve_meets_a_guard() {
    let program = Built::by(cc(), "guard.c", "-O2");
    assert_eq!(program.prints(""), "stopped within the guard\n");
}

#[test]
fn a_checked_library_grows_in_a_program_with_the_runtime_and_loads_in_any() {
    let library = Built::by(cc(), "library.c", "-O2 -shared -fPIC -Wl,-z,defs");
    for (compiler, kib) in [(cc(), "60000"), (Command::new("gcc"), "2000")] {
        let outcome = plug_in(&Built::by(compiler, "host.c", "-O2"), &library, kib, "8192");
        assert_eq!(outcome.stdout, "5\n", "{outcome}");
    }
}

#[test]
fn an_object_also_grows_with_libgcc_and_in_the_kernel() {
    for syntax in ["att", "intel"] {
        let object = Built::by(cc(), "count.c", &format!("-O2 -c -masm={syntax}"));
        let named = object.path.with_extension("o");
        fs::rename(&object.path, &named).unwrap();
        let code = succeeds(Command::new("objdump").arg("-dr").arg(&named)).stdout;
        assert!(code.contains("PLT32\t__stacklet_cross"), "{code}");

        for mut linker in [cc(), Command::new("gcc")] {
            succeeds(linker.arg(&named).arg("-o").arg(&object.path));
            assert_eq!(object.prints(""), "1000000\n");
        }
        let guest = Guest::new(&named).passes();
        assert_eq!(guest.stdout, "1000000\n");
        assert!(guest.stat("segments_allocated") > 5, "{guest}");
    }
}

#[test]
fn gdb_passes_splits() {
    let program = Built::by(cc(), "count.c", "-O2 -g");
    let mut gdb = native(Path::new("gdb"));
    gdb.args(["-batch", "-nx", "-ex", "break bottom", "-ex", "run 400"]);
    let trace = succeeds(gdb.args(["-ex", "backtrace"]).arg(&program.path)).stdout;
    let frames = |name| {
        let lines = trace.lines().filter(|line| line.starts_with('#'));
        lines.filter(|line| line.contains(name)).count()
    };
    assert!(frames(" __morestack ") > 1, "{trace}");
    assert_eq!((frames(" wide "), frames(" main ")), (401, 1), "{trace}");
}
