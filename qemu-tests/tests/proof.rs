//! The link's repairs at run time, the proof against painted reserves, and `stacklet check`.

use std::path::{Path, PathBuf};
use std::process::Command;

use qemu_tests::{COMPILERS, Guest, Outcome, root, stacklet};
use tempfile::TempDir;

fn source(name: &str) -> PathBuf {
    root().join("qemu-tests/guests/proof").join(name)
}

/// A folder for images, with an object that was built without us.
struct Workshop(TempDir);

impl Workshop {
    fn new() -> Self {
        let workshop = Self(tempfile::tempdir().unwrap());
        let mut gcc = Command::new("gcc");
        gcc.args(["-c", "-O2", "-fPIC"]).arg(source("unchecked.c"));
        Outcome::of(gcc.arg("-o").arg(workshop.path("unchecked.o"))).failed(0, &[]);
        workshop
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// `main` with the cases.
    fn guest(&self, main: &str) -> Guest {
        Guest::new(source(main))
            .with(source("cases.c"))
            .with(self.path("unchecked.o"))
    }

    fn build(&self, files: &[PathBuf], options: &[&str]) -> Outcome {
        let mut command = stacklet();
        command.arg("build").args(files).args(options);
        Outcome::of(command.arg("-o").arg(self.path("image.elf")))
    }

    fn build_text(&self, name: &str, text: &str, options: &[&str]) -> Outcome {
        std::fs::write(self.path(name), text).unwrap();
        self.build(&[self.path(name)], options)
    }
}

fn check(image: &Path) -> Outcome {
    Outcome::of(stacklet().arg("check").arg(image))
}

/// The guest's lines, as the name of a case and its result.
fn results(outcome: &Outcome) -> impl Iterator<Item = (&str, &str)> {
    outcome
        .stdout
        .lines()
        .map(|line| line.split_once(": ").unwrap())
}

/// How many cases `cases.c` has. Nested functions are gcc's alone.
fn cases_in_c(compiler: &str) -> usize {
    if compiler == "gcc" { 13 } else { 11 }
}

#[track_caller]
fn assert_all_ok(outcome: &Outcome, cases: usize) {
    let well = results(outcome).filter(|&(_, result)| result == "ok");
    assert_eq!(well.count(), cases, "{outcome}");
    assert!(outcome.stat("splits") >= cases as u64, "{outcome}");
}

#[test]
fn repaired_c_runs_right() {
    let workshop = Workshop::new();
    for compiler in COMPILERS {
        for (flags, stress) in [
            ("-O0", true),
            ("-O1", true),
            ("-O2", true),
            ("-Os", true),
            ("-O3", false),
        ] {
            let guest = workshop.guest("main.c").cc(compiler, flags).stress(stress);
            assert_all_ok(&guest.passes(), cases_in_c(compiler));
        }
    }
}

#[test]
fn repaired_rust_runs_right_under_stress() {
    let outcome = Workshop::new().guest("painted.rs").stress(true).passes();
    assert_all_ok(&outcome, 4 + cases_in_c("gcc"));
}

#[test]
fn repaired_landing_pads_run_right() {
    let workshop = Workshop::new();
    for stress in [false, true] {
        let guest = Guest::new(source("pads.rs")).with(workshop.path("unchecked.o"));
        let outcome = guest.stress(stress).passes();
        assert_eq!(outcome.stdout, "50000\n", "{outcome}");
        assert!(outcome.stat("splits") >= 500, "{outcome}");
    }
}

#[test]
fn no_run_goes_deeper_than_the_proof_said_and_one_goes_as_deep() {
    let workshop = Workshop::new();
    let files = [
        source("painted.rs"),
        source("cases.c"),
        workshop.path("unchecked.o"),
    ];
    for compiler in COMPILERS {
        workshop.build(&files, &["--cc", compiler]).failed(0, &[]);
        let report = check(&workshop.path("image.elf")).failed(0, &[]);
        let (_, figures) = report.stdout.split_once("Deepest chain: ").unwrap();
        let proved: u64 = figures.split(' ').next().unwrap().parse().unwrap();

        let outcome = Guest::new(workshop.path("image.elf")).passes();
        let mut depths: Vec<u64> = results(&outcome).map(|(_, n)| n.parse().unwrap()).collect();
        let control = depths.pop().unwrap();
        assert_eq!(control, proved + 8, "{outcome}");
        assert_eq!(depths.len(), 4 + cases_in_c(compiler), "{outcome}");
        assert_eq!(depths.iter().max(), Some(&proved), "{report}\n{outcome}");
        assert!(outcome.stat("splits") > 1000, "{outcome}");
    }
}

#[test]
fn variadic_functions_recurse_a_million_deep() {
    let workshop = Workshop::new();
    for compiler in COMPILERS {
        let guest = workshop
            .guest("main.c")
            .cc(compiler, "-O2")
            .options(["--mem", "512M"]);
        let outcome = guest.args(["variadic", "1000000"]).passes();
        assert_eq!(outcome.stdout, "1000000\n");
        assert!(outcome.stat("peak_stack_bytes") > 32_000_000, "{outcome}");
    }
}

#[test]
fn an_alloca_whose_size_wraps_is_an_overflow() {
    let workshop = Workshop::new();
    let files = [
        source("main.c"),
        source("cases.c"),
        workshop.path("unchecked.o"),
    ];
    for compiler in COMPILERS {
        workshop.build(&files, &["--cc", compiler]).failed(0, &[]);
        let alloca = |bytes: i64| {
            Guest::new(workshop.path("image.elf")).args(["alloca", &bytes.to_string()])
        };
        assert_eq!(alloca(100_000).passes().stat("alloca_heap_blocks"), 1);
        for bytes in [-4096, -(1 << 40), i64::MIN, i64::MAX - 4096] {
            alloca(bytes).run().failed(134, &["overflowed its stack"]);
        }
    }
}

#[test]
fn a_build_that_cannot_be_proved_fails_with_names_lines_and_bytes() {
    let program = r#"
        __attribute__((no_split_stack, noinline)) int inner(int n) { volatile char b[3000]; return b[n]; }
        __attribute__((no_split_stack, used)) int outer(int n) { return inner(n) + 1; }
        /* A switch to a stack of 2,048 bytes. */
        __asm__(".text; .globl enter; .type enter, @function; enter: push %rbp; mov %rsp, %rbp\n"
                "1: mov %rsi, %rsp; call outer; leave; ret\n"
                ".pushsection .stacklet.proof; .quad 1, 1b, 2048; .popsection");
        int enter(int, char *);
        static char stack[2048];
        int main(int argc, char **argv) { return enter(argc, stack + sizeof stack); }"#;
    let workshop = Workshop::new();
    let words = [
        "`enter` needs 30",
        "has 2048 bytes",
        "16  outer at ",
        "deep.c:3",
        "inner at ",
        "deep.c:2",
    ];
    workshop
        .build_text("deep.c", program, &[])
        .failed(125, &words);
    assert!(!workshop.path("image.elf").exists());
}

#[test]
fn check_reports_on_an_image_and_refuses_other_files() {
    let workshop = Workshop::new();
    let files = [
        source("main.c"),
        source("cases.c"),
        workshop.path("unchecked.o"),
    ];
    workshop.build(&files, &[]).failed(0, &[]);
    let image = workshop.path("image.elf");
    let report = check(&image).failed(0, &[]);
    for words in [
        "Reserve: ",
        "Margin: 0 bytes",
        "Stack entered by",
        "unchecked_recursion: its chain recurses",
    ] {
        assert!(report.stdout.contains(words), "no {words:?} in {report}");
    }

    let bytes = std::fs::read(&image).unwrap();
    std::fs::write(&image, &bytes[..bytes.len() / 2]).unwrap();
    check(&image).failed(125, &["image.elf", "truncated"]);
    check(&source("main.c")).failed(125, &["not an ELF"]);
    check(&workshop.path("absent")).failed(125, &["cannot read", "absent"]);
}
