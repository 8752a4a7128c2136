//! `examples/port-c`, as it is and in other shapes.

use std::fs;

use qemu_tests::{Outcome, root};
use tempfile::TempDir;

use crate::{Variant, assert_demonstrates, make, number_after, report};

#[track_caller]
fn assert_runs(outcome: &Outcome, is_stressed: bool) {
    assert_demonstrates(outcome, is_stressed);
    assert!(
        outcome
            .stdout
            .contains("system call 20000 deep, with the user's own fs\n"),
        "{outcome}"
    );
    assert!(
        number_after(outcome, "system call stopped at ") > 1 << 20,
        "{outcome}"
    );
}

/// A file that goes into a copy of the example.
fn guest(name: &str) -> String {
    let text = fs::read_to_string(root().join("qemu-tests/guests/ports").join(name));
    text.unwrap().replace("../../../examples/port-c/", "")
}

fn clang() -> String {
    format!("CC={}", stacklet_cli::clang().unwrap().display())
}

#[test]
fn the_example_runs_plain_and_stressed() {
    let build = TempDir::new().unwrap();
    let folder = format!("BUILD={}", build.path().display());
    let example = root().join("examples/port-c");
    assert_runs(&make(&example, ["run", &folder]), false);
    assert_runs(&make(&example, ["run", &folder, "STRESS=1"]), true);

    let report = report(&build.path().join("kernel.elf"));
    for part in [
        "Handlers: 49. Every chain counts 168 bytes",
        "the CPU's frame",
        "  start32\n",
        "  system_call_entry\n",
    ] {
        assert!(report.contains(part), "{report}");
    }
}

#[test]
fn unoptimised_in_the_large_model_with_an_archive_and_lld() {
    let sysroot = Outcome::of(std::process::Command::new("rustc").arg("--print=sysroot")).stdout;
    let lld = format!(
        "{}/lib/rustlib/x86_64-unknown-linux-gnu/bin/rust-lld",
        sysroot.trim()
    );
    let kernel = Variant::of("port-c")
        .replace("Makefile", "-O2", "-O0")
        .replace("Makefile", "-mcmodel=kernel", "-mcmodel=large")
        .replace("Makefile", "-z noexecstack", &format!("--gc-sections -s --stacklet-linker={lld}"))
        .replace("Makefile", "$(LD) $(LDFLAGS) -o $@ $(OBJECTS)", "ar rc build/librest.a $(filter-out $<,$(OBJECTS)); $(LD) $(LDFLAGS) -o $@ $< -Lbuild -lrest -lstacklet");
    assert_runs(&make(kernel.path(), ["run"]), false);
}

#[test]
fn with_clang_at_a_low_address() {
    let kernel = Variant::of("port-c")
        .replace("Makefile", "-mcmodel=kernel", "-mcmodel=small")
        .replace("kernel.ld", "0xffffffff80100000", "0x40100000")
        .replace("kernel.h", "0xffffffff80000000", "0x40000000ul")
        .replace("entry.S", "0xffffffff80000000", "0x40000000")
        .replace(
            "entry.S",
            "+ USER\n    .fill 511, 8",
            "+ USER\n    .quad PHYSICAL(kernel_pages) + PRESENT_WRITABLE\n    .fill 510, 8",
        );
    assert_runs(&make(kernel.path(), ["run", &clang()]), false);
}

#[test]
fn the_library_holds_under_a_trap_after_every_instruction_and_without_memory() {
    for compiler in ["CC=gcc".to_owned(), clang()] {
        let kernel = Variant::of("port-c")
            .write("main.c", &guest("trials.c"))
            .replace(
                "Makefile",
                " main split)",
                " main)\n$(BUILD)/main.o: CFLAGS += -msse2",
            )
            .replace("threads.c", "write_msr(MSR_FS_BASE, current->user_fs);", "");
        for stress in ["STRESS=", "STRESS=1"] {
            let outcome = make(kernel.path(), ["run", &compiler, stress]).failed(0, &[]);
            let expected =
                "stepped\nvectors kept\nguarded\nno memory\nno memory for a guard\nfixed, fatal\n";
            assert_eq!(outcome.stdout, expected, "{outcome}");
        }
        let report = report(&kernel.path().join("build/kernel.elf"));
        assert!(
            report.contains("which this platform does not guard:\n  unbounded"),
            "{report}"
        );
    }
}

#[test]
fn threads_move_between_two_cpus_of_which_one_starts_in_16_bit_mode() {
    let kernel = Variant::of("port-c")
        // A script may name an object.
        .replace("kernel.ld", "{ *(.text)", "{ build/main.o(.text) *(.text)")
        .write("main.c", &guest("two_cpus.c"))
        .write("second_cpu.S", &guest("second_cpu.S"))
        .replace("Makefile", " threads main split)", " second_cpu main)")
        .replace("Makefile", "-m 512", "-m 512 -smp 2");
    for stress in ["STRESS=", "STRESS=1"] {
        let outcome = make(kernel.path(), ["run", stress]).failed(0, &[]);
        assert!(
            number_after(&outcome, "") >= 300 && number_after(&outcome, "migrations, ") > 10,
            "{outcome}"
        );
        assert!(outcome.stdout.ends_with(" 0 bytes leaked\n"), "{outcome}");
    }
}

#[test]
fn position_independent_in_the_large_model() {
    let variant = || {
        Variant::of("port-c").replace(
            "Makefile",
            "-fno-pie -mcmodel=kernel",
            "-fPIE -mcmodel=large",
        )
    };
    let bare_metal = variant().replace("Makefile", "-fPIE", "-fPIE --target=x86_64-elf");
    assert_runs(&make(bare_metal.path(), ["run", &clang()]), false);

    let kernel = variant();
    make(kernel.path(), ["run"]).failed(2, &["`print` at ", "is variadic", "-mcmodel=small"]);
    let kernel = kernel.replace(
        "Makefile",
        ".PHONY",
        "build/machine.o: CFLAGS += -mcmodel=small\n.PHONY",
    );
    assert_runs(&make(kernel.path(), ["-B", "run", "STRESS=1"]), true);
}
