//! `examples/port-rust`, as it is and in other shapes.

use std::fs;
use std::process::Command;
use std::sync::Mutex;

use qemu_tests::{Outcome, root};

use crate::{Variant, assert_demonstrates, make, report, scratch};

const LINUX: &str = "x86_64-unknown-linux-gnu";

/// Two kernels are built there, under one name.
static STABLE_FOLDER: Mutex<()> = Mutex::new(());

#[track_caller]
fn assert_runs(outcome: &Outcome, is_stressed: bool) {
    assert_demonstrates(outcome, is_stressed);
    assert!(outcome.stdout.contains("breakpoint 5000 deep"), "{outcome}");
}

#[test]
fn the_example_runs_plain_and_stressed() {
    let (example, target) = (root().join("examples/port-rust"), scratch("none"));
    let folder = format!("CARGO_TARGET_DIR={}", target.display());
    // Cargo does not link again for a new linker.
    let outputs = fs::read_dir(target.join("x86_64-unknown-none/release/deps"));
    for file in outputs.into_iter().flatten().flatten() {
        if file.file_name().to_string_lossy().starts_with("port_rust") {
            fs::remove_file(file.path()).unwrap();
        }
    }
    assert_runs(
        &make(
            &example,
            ["run", &folder, "CARGOFLAGS=--locked", "STRESS=1"],
        ),
        true,
    );
    assert_runs(
        &make(&example, ["run", &folder, "CARGOFLAGS=--locked"]),
        false,
    );

    let image = target.join("x86_64-unknown-none/release/port-rust");
    assert!(report(&image).contains("Handlers: 3."));
    const POSITION_INDEPENDENT: u8 = 3;
    assert_eq!(fs::read(&image).unwrap()[16], POSITION_INDEPENDENT);
    let code = Outcome::of(Command::new("objdump").arg("-d").arg(&image)).stdout;
    assert!(code.contains("%gs:0x80,%rsp"), "no check has moved");
    for unwanted in ["%fs:", "%xmm", "xsave", "fsbase", "gsbase"] {
        assert!(!code.contains(unwanted), "the image has {unwanted}");
    }
}

/// The kernel for the one target that every toolchain has prebuilt, which has SSE.
fn for_linux_target() -> Variant {
    let extra =
        fs::read_to_string(root().join("qemu-tests/guests/ports/hosted_target.rs")).unwrap();
    Variant::of("port-rust")
        .replace(
            "Cargo.toml",
            "../../port",
            root().join("port").to_str().unwrap(),
        )
        .replace(
            "Cargo.toml",
            "lto = \"fat\"",
            "lto = \"fat\"\npanic = \"abort\"",
        )
        .replace(".cargo/config.toml", "x86_64-unknown-none", LINUX)
        // The target's linker would be that of build scripts too.
        .replace(
            ".cargo/config.toml",
            "linker = \"stacklet-ld\"\nrustflags = [",
            "rustflags = [\"-Clinker=stacklet-ld\", ",
        )
        .replace("Makefile", "x86_64-unknown-none", LINUX)
        .replace("src/loader.s", "mov $0x20, %eax", "mov $0x620, %eax")
        .replace("src/main.rs", "mod heap;", "mod heap;\nmod hosted_target;")
        .write("src/hosted_target.rs", &extra)
}

#[test]
fn unoptimised_with_sse_from_rustups_stable() {
    let folder = format!("CARGO_TARGET_DIR={}", scratch("stable").display());
    let _turn = STABLE_FOLDER.lock();
    assert_runs(
        &make(for_linux_target().path(), ["run", &folder, "PROFILE=dev"]),
        false,
    );
}

#[test]
fn a_dependencys_function_is_left_unchecked_by_the_line_that_the_refusal_gives() {
    // Unoptimised, this function of the `x86_64` crate has a check, which would come before `swapgs`.
    let early = "let _ = VirtAddr::new_truncate(1);";
    let swaps = "unsafe { x86_64::instructions::segmentation::GS::swap() };".repeat(2);
    let tick = "    CPU.ticks.fetch_add";
    let handler = format!("{early} {swaps} work(); {swaps} }} fn work() {{ {tick}");
    let kernel = for_linux_target().replace("src/machine.rs", tick, &handler);
    let folder = format!("CARGO_TARGET_DIR={}", scratch("stable").display());
    let _turn = STABLE_FOLDER.lock();
    let refused = make(kernel.path(), ["build", &folder, "PROFILE=dev"])
        .failed(2, &["`port_rust::machine::timer`"]);
    let line = refused
        .stderr
        .split_once("config.toml: \"-Clink-arg=")
        .unwrap()
        .1;
    let option = line.split_once('"').unwrap().0;
    assert!(
        option.contains("x86_64::") && option.ends_with("::new_truncate"),
        "{option}"
    );

    // In a build script, since new flags would have all crates compiled again.
    let line = format!("fn main() {{ println!(\"cargo::rustc-link-arg={option}\");");
    let kernel = kernel.replace("build.rs", "fn main() {", &line);
    assert_runs(&make(kernel.path(), ["run", &folder, "PROFILE=dev"]), false);
}
