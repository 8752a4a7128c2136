//! `examples/port-rust`, as it is and in other shapes.

use std::fs;
use std::process::Command;

use qemu_tests::{Outcome, root};

use crate::{Variant, assert_demonstrates, make, report, scratch};

const LINUX: &str = "x86_64-unknown-linux-gnu";

#[track_caller]
fn assert_runs(outcome: &Outcome, is_stressed: bool) {
    assert_demonstrates(outcome, is_stressed);
    assert!(outcome.stdout.contains("breakpoint 5000 deep"), "{outcome}");
}

#[test]
fn the_example_runs_plain_and_stressed() {
    let (example, target) = (root().join("examples/port-rust"), scratch("none"));
    let folder = format!("CARGO_TARGET_DIR={}", target.display());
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
pub fn for_linux_target() -> Variant {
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
    assert_runs(
        &make(for_linux_target().path(), ["run", &folder, "PROFILE=dev"]),
        false,
    );
}
