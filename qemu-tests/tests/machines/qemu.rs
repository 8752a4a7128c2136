//! QEMU's other machines and CPUs.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use qemu_tests::Guest;

use crate::{SLEEP_MILLISECONDS, SLICE_NANOSECONDS};
use crate::{assert_near, assert_refused, assert_works, figure, image, pc, run_on};

/// Boots in real time on two CPUs, and then with `--icount`, where the TSC counts true nanoseconds.
#[track_caller]
fn keeps_time(machine: &str) {
    let outcome = assert_works(run_on(machine, pc().options(["--cpus", "2"])), "0 1");
    assert_eq!(outcome.stderr, "");
    let slice = figure(&outcome.stdout, "slice");
    assert_near("a time slice", slice, SLICE_NANOSECONDS, 0.01);

    let counted = || assert_works(run_on(machine, pc().options(["--icount"])), "0").stdout;
    let report = counted();
    assert_eq!(figure(&report, "slice"), SLICE_NANOSECONDS);
    let (clock, tsc) = (figure(&report, "clock"), figure(&report, "tsc"));
    assert_near("the clock", clock, tsc, 1e-6);
    assert_near("a sleep", tsc, SLEEP_MILLISECONDS * 1e6, 1e-4);
    assert_eq!(report, counted(), "--icount does not repeat");
}

#[test]
fn pc_keeps_time() {
    keeps_time("");
}

#[test]
fn q35_keeps_time() {
    keeps_time("-machine q35");
}

#[test]
fn microvm_keeps_time_with_only_a_pit() {
    keeps_time("-machine microvm");
}

#[test]
fn a_pc_without_an_hpet_keeps_time() {
    keeps_time("-machine hpet=off");
}

#[test]
fn a_pc_with_only_the_acpi_timer_keeps_time() {
    keeps_time("-machine hpet=off,pit=off");
}

#[test]
fn a_pc_without_acpi_keeps_time() {
    keeps_time("-machine acpi=off");
}

#[test]
fn a_machine_with_no_timer_is_refused() {
    let outcome = run_on("-machine microvm,pit=off", pc());
    assert_refused(outcome, &["HPET", "pit=on"]);
}

#[test]
fn apic_ids_may_have_gaps() {
    assert_works(run_on("-smp 6,sockets=2,cores=3", pc()), "0 1 2 4 5 6");
}

#[test]
fn empty_sockets_are_not_waited_for() {
    let outcome = assert_works(run_on("-smp 2,maxcpus=4", pc()), "0 1");
    assert_eq!(outcome.stderr, "");
}

#[test]
fn more_cpus_than_are_used_are_mentioned() {
    assert_works(run_on("-smp 10", pc()), "0 1 2 3 4 5 6 7").failed(0, &["10 CPUs", "only 8"]);
}

#[test]
fn no_cpu_keeps_the_trampoline_mapped() {
    let guest = pc().options(["--cpus", "2"]).args(["1", "trampoline"]);
    guest.run().failed(134, &["page fault reading 0x8000"]);
}

#[test]
fn a_cpu_that_lacks_a_feature_is_refused() {
    for (cpu, feature) in [
        ("qemu64", "XSAVE"),
        ("Nehalem", "XSAVE"),
        ("SandyBridge", "FSGSBASE"),
        ("max,-xsave", "XSAVE"),
        ("max,-nx", "NX"),
        ("max,-apic", "APIC"),
        ("max,-sse2", "SSE2"),
        ("qemu32", "64-bit mode"),
        // It has no leaf 7, and answers with leaf 4, whose bit is set where FSGSBASE's would be.
        ("Haswell,level=4", "FSGSBASE"),
    ] {
        let outcome = run_on(&format!("-cpu {cpu}"), pc());
        assert_refused(outcome, &["lacks", feature, "-cpu max"]);
    }
}

/// With no exit device, and on QEMU's default CPU. A reset would end this QEMU.
#[test]
fn plain_qemu_gets_one_line_and_halts() {
    let folder = tempfile::tempdir().unwrap();
    let mut qemu = Command::new("timeout")
        .args(["240", "qemu-system-x86_64", "-nodefaults", "-no-reboot"])
        .args(["-display", "none", "-monitor", "stdio"])
        .args(["-serial", "file:serial", "-kernel"])
        .arg(image())
        .current_dir(&folder)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut monitor = qemu.stdin.take().unwrap();
    let mut answers = BufReader::new(qemu.stdout.take().unwrap()).lines();
    loop {
        writeln!(monitor, "info registers").unwrap();
        let state = answers.find_map(|line| line.ok().filter(|line| line.contains("HLT=")));
        let state = state.expect("QEMU ended before the kernel halted");
        if state.starts_with("RIP=ffffffff8") && state.contains("HLT=1") {
            break;
        }
        std::thread::sleep(std::time::Duration::from_millis(50));
    }
    writeln!(monitor, "quit").unwrap();
    qemu.wait().unwrap();
    assert_eq!(
        fs::read_to_string(folder.path().join("serial")).unwrap(),
        "stacklet: this CPU lacks XSAVE; give QEMU -cpu max\n"
    );
}

fn big_image(mebibytes: u32) -> Guest {
    let flags = format!("-DMEBIBYTES={mebibytes}u");
    Guest::new("boot/big_image.c").options(["--mem", "3G", "--cflags", &flags])
}

/// An image is linked in the top 2 GiB of the address space.
#[test]
fn an_image_of_nearly_2_gib_boots() {
    assert_eq!(big_image(2030).passes().stdout, "2030\n");
}

#[test]
fn an_image_larger_than_memory_is_refused() {
    assert_refused(run_on("-m 32M", big_image(32)), &["does not fit", "-m"]);
}
