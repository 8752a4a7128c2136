//! Programs that would run off their stacks, or onto ones that the runtime does not know.

use std::path::PathBuf;
use std::process::Command;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use qemu_tests::{COMPILERS, Guest, Outcome, root, stacklet, stacklet_path};

/// `unchecked.c` with its library, which plain gcc has compiled.
fn image() -> &'static PathBuf {
    static IMAGE: OnceLock<PathBuf> = OnceLock::new();
    IMAGE.get_or_init(|| {
        let folder = root().join("qemu-tests/guests/safety");
        let [object, image] =
            ["safety-library.o", "safety.elf"].map(|name| stacklet_path().with_file_name(name));
        let mut gcc = Command::new("gcc");
        gcc.args(["-O1", "-fno-stack-clash-protection", "-fno-inline", "-c"]);
        Outcome::of(gcc.arg(folder.join("library.c")).arg("-o").arg(&object)).failed(0, &[]);
        let mut build = stacklet();
        build
            .arg("build")
            .arg(folder.join("unchecked.c"))
            .arg(object);
        Outcome::of(build.arg("-o").arg(&image)).failed(0, &[]);
        image
    })
}

fn unchecked(case: &str, options: &str) -> Outcome {
    let guest = Guest::new(image()).options(options.split_whitespace());
    let outcome = guest.args([case]).input("ab").passes();
    assert!(outcome.stdout.ends_with(&format!("{case}\n")), "{outcome}");
    outcome
}

#[test]
fn what_fits_8_mib_fits_here() {
    for options in ["", "--stress", "--check-only --first-segment 16M"] {
        unchecked("fits", options);
    }
    unchecked("alternates", "");
}

#[test]
fn beyond_that_it_is_an_overflow_of_that_thread() {
    unchecked("overflows", "--cpus 2");
    unchecked("no_memory", "--mem 64M");
    let words = [
        "unchecked code has used up its stack",
        "recurse",
        "more frames like",
        "run_away",
        "--large-stack",
    ];
    unchecked("reported", "").failed(0, &words);
}

#[test]
fn it_costs_only_the_pages_that_it_touches() {
    unchecked("sparse", "--mem 64M");
    unchecked("lent", "");
}

#[test]
fn it_holds_on_several_cpus_and_in_handlers() {
    assert!(unchecked("cpus", "--cpus 4").stat("segments_allocated") > 400);
    let outcome = unchecked("handler", "").failed(0, &["the overflow handler overflowed"]);
    assert_eq!(outcome.stdout, "60000\nhandler\n");
}

#[test]
fn the_proof_says_whether_the_platform_has_guards() {
    let report = Outcome::of(stacklet().arg("check").arg(image())).failed(0, &[]);
    assert!(report.stdout.contains("Stopped by a guard"), "{report}");
    assert!(!report.stdout.contains("Assumed to fit"), "{report}");
}

#[test]
fn a_foreign_stack_is_a_fixed_stack() {
    for style in STYLES {
        for compiler in COMPILERS {
            for (level, stress) in [("-O2", false), ("-O0", true)] {
                let flags = format!("{level} -DSTYLE={style}");
                let guest = Guest::new("safety/foreign.c").cc(compiler, &flags);
                run_coroutines(guest.stress(stress), 0);
            }
        }
    }
}

/// The ways to switch, in `swap.h`.
const STYLES: [&str; 5] = [
    "OUT_OF_LINE",
    "INLINE_POP",
    "INLINE_RETURN",
    "JUMP",
    "INLINE_JUMP",
];

#[test]
fn fibers_start_by_inline_assembly_and_go_on_by_longjmp() {
    for (compiler, stress) in COMPILERS.into_iter().zip([false, true]) {
        let guest = Guest::new("safety/fibers.c").cc(compiler, "-O2");
        let outcome = guest.stress(stress).passes();
        assert_eq!(outcome.stdout, "1 2 1 3 1 2 1 \n", "{outcome}");
        assert!(outcome.stat("splits") > 20, "{outcome}");
    }
}

#[test]
fn a_local_array_may_be_entered_by_longjmp_and_left_from_unbounded_code() {
    for compiler in COMPILERS {
        for (level, stress) in [("-O2", false), ("-O0", true)] {
            let guest = |source, flag| {
                let guest = Guest::new(source).cc(compiler, &format!("{level} {flag}"));
                guest.stress(stress).args(["0"])
            };
            let outcome = guest("safety/fibers.c", "-DLOCAL").passes();
            assert_eq!(outcome.stdout, "1 2 1 3 1 2 1 \n", "{outcome}");
            let outcome = guest("safety/foreign.c", "-DUNBOUNDED").passes();
            assert_eq!(outcome.stdout, "48 48 48 48 ", "{outcome}");
        }
    }
}

fn run_coroutines(guest: Guest, seed: u64) {
    let outcome = guest
        .options(["--cpus", "4"])
        .args([seed.to_string()])
        .passes();
    assert_eq!(outcome.stdout, "60 60 60 60 ", "{outcome}");
    assert!(outcome.stat("splits") > 100, "{outcome}");
}

/// Coroutines have a soak of their own, since an image with foreign stacks takes other paths.
#[test]
fn soak_of_foreign_stacks() {
    let number = |name, default| std::env::var(name).map_or(default, |it| it.parse().unwrap());
    let end = Instant::now() + Duration::from_secs(number("SOAK_SECONDS", 0) / 10);
    for seed in number("SOAK_SEED", 1).. {
        let flags = format!("-O2 -DSTYLE={}", STYLES[seed as usize % STYLES.len()]);
        run_coroutines(Guest::new("safety/foreign.c").cc("gcc", &flags), seed);
        if Instant::now() > end {
            break;
        }
    }
}

#[test]
fn allocas_stay_off_the_heap_in_either_order_and_leave_no_trace() {
    for (compiler, order) in [("gcc", "before"), ("gcc", "after"), ("clang", "after")] {
        let guest = Guest::new("safety/history.c").cc(compiler, "-O2");
        let outcome = guest.args([order]).passes();
        assert!(outcome.stat("segments_allocated") > 10, "{outcome}");
    }
}
