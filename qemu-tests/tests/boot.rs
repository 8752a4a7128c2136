//! The three ways in: QEMU's direct boot, and BIOS and UEFI disk images.

use std::fs;
use std::process::Command;

use qemu_tests::{Guest, Outcome, stacklet};

/// Boots with `mem` MiB, of which firmware, bootloader and image may keep `overhead` from the heap.
#[track_caller]
fn boots(way: &str, mem: u64, overhead: u64, cpus: u32) {
    let outcome = Guest::new("boot/machine.rs")
        .options(["--boot", way, "--mem", &format!("{mem}M")])
        .options(["--cpus", &cpus.to_string()])
        .args(["one", "two words"])
        .passes();
    assert!(outcome.stat("splits") > 0, "{outcome}");

    let figure = |name: &str| -> u64 {
        let line = outcome.stdout.lines().find_map(|it| it.strip_prefix(name));
        line.and_then(|it| it.parse().ok()).expect(name)
    };
    let (heap, filled) = (figure("heap "), figure("filled "));
    let expected =
        format!("arguments [\"one\", \"two words\"]\ncpus {cpus}\nheap {heap}\nfilled {filled}\n");
    assert_eq!(
        outcome.stdout, expected,
        "the program's output, and nothing else"
    );
    assert!(
        mem - overhead <= filled && filled <= heap && heap < mem,
        "{outcome}"
    );
}

#[test]
fn direct_in_32_mib() {
    boots("direct", 32, 4, 1);
}

#[test]
fn direct_in_6_gib_on_four_cpus() {
    boots("direct", 6 << 10, 6, 4);
}

#[test]
fn bios_in_32_mib() {
    boots("bios", 32, 8, 1);
}

#[test]
fn bios_in_6_gib_on_four_cpus() {
    boots("bios", 6 << 10, 12, 4);
}

#[test]
fn uefi_in_64_mib() {
    boots("uefi", 64, 12, 1);
}

#[test]
fn uefi_in_6_gib_on_four_cpus() {
    boots("uefi", 6 << 10, 16, 4);
}

/// The firmware itself would find no disk, and wait for a key.
#[test]
fn uefi_in_32_mib_is_refused() {
    let guest = Guest::new("boot/machine.rs").options(["--boot", "uefi", "--mem", "32M"]);
    guest.run().failed(125, &["too little memory", "--mem"]);
}

#[test]
fn a_wrong_firmware_path_is_named() {
    let mut command = stacklet();
    command.args([
        "run",
        "examples/hello.c",
        "--boot",
        "uefi",
        "--timeout",
        "60",
    ]);
    Outcome::of(command.env("STACKLET_OVMF", "no-such.fd"))
        .failed(125, &["STACKLET_OVMF", "no-such.fd"]);
}

/// Builds a file for `way`, and boots it as the manual says to, with no help from the command.
#[track_caller]
fn built_file_boots_in_plain_qemu(way: &str, options: &[&str]) {
    let folder = tempfile::Builder::new().prefix("a b,c").tempdir().unwrap();
    let mut build = stacklet();
    build.args(["build", "examples/hello.c", "--boot", way, "-o"]);
    let built = Outcome::of(build.arg(folder.path().join("image")));
    assert_eq!((built.status, &*built.stdout), (0, ""), "{built}");
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);

    let mut qemu = Command::new("timeout");
    qemu.args(["240", "qemu-system-x86_64", "-cpu", "max", "-no-reboot"])
        .args(["-nic", "none", "-display", "none", "-serial", "stdio"])
        .args(options)
        .current_dir(&folder);
    let outcome = Outcome::of(&mut qemu);
    assert_eq!(outcome.status, 0, "{outcome}");
    assert!(outcome.stdout.ends_with("Hello from C\n"), "{outcome}");
}

#[test]
fn a_built_elf_boots() {
    built_file_boots_in_plain_qemu("direct", &["-kernel", "image"]);
}

#[test]
fn a_built_bios_disk_boots() {
    built_file_boots_in_plain_qemu("bios", &["-drive", "format=raw,file=image"]);
}

#[test]
fn a_built_uefi_disk_boots() {
    let firmware = stacklet_cli::uefi_firmware().unwrap();
    let options = [
        "-drive",
        "format=raw,file=image",
        "-bios",
        firmware.to_str().unwrap(),
    ];
    built_file_boots_in_plain_qemu("uefi", &options);
}
