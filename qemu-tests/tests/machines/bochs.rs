//! The BIOS disk in Bochs, a second implementation of the PC.
//!
//! It has no `fw_cfg`, its APIC timer and TSC run at the CPU's rate, and its serial port keeps to the
//! baud rate. Its time is a count of instructions, so none of this depends on the host's speed.

use std::fs::{self, File};
use std::process::Command;

use qemu_tests::{Outcome, stacklet};

use crate::{SLEEP_MILLISECONDS, SLICE_NANOSECONDS, assert_near, figure, image, line};

/// Bochs takes only disks of whole cylinders.
const CYLINDER_BYTES: u64 = 16 * 63 * 512;

const CONFIGURATION: &str = "
megs: 64
romimage: file=$BXSHARE/BIOS-bochs-latest, options=fastboot
vgaromimage: file=$BXSHARE/VGABIOS-lgpl-latest
display_library: sdl2
ata0-master: type=disk, path=disk, mode=flat
boot: disk
com1: enabled=1, mode=file, dev=serial
clock: sync=none
speaker: enabled=0
sound: driver=dummy
log: log
panic: action=fatal
";

/// An option ROM that leaves the boot CPU in x2APIC mode, as the firmware of a large machine does.
fn x2apic_rom() -> Vec<u8> {
    let parts: [&[u8]; 6] = [
        &[0x55, 0xaa, 1],             // a ROM of 512 bytes
        &[0x66, 0xb9, 0x1b, 0, 0, 0], // mov ecx, IA32_APIC_BASE
        &[0x0f, 0x32],                // rdmsr
        &[0x80, 0xcc, 0x0c],          // or ah, enabled | x2APIC
        &[0x0f, 0x30],                // wrmsr
        &[0xcb],                      // retf
    ];
    let mut rom = parts.concat();
    rom.resize(511, 0);
    rom.push(rom.iter().fold(0u8, |sum, &byte| sum.wrapping_sub(byte)));
    rom
}

/// Boots `pc.c`, and returns the serial port's text and Bochs's log.
fn boot(cpu: &str, more_configuration: &str) -> (String, String) {
    let folder = tempfile::tempdir().unwrap();
    let file = |name: &str| folder.path().join(name);
    let mut build = stacklet();
    build.arg("build").arg(image()).args(["--boot", "bios"]);
    Outcome::of(build.arg("-o").arg(file("disk"))).failed(0, &[]);
    let disk = File::options().write(true).open(file("disk")).unwrap();
    let bytes = disk.metadata().unwrap().len();
    disk.set_len(bytes.next_multiple_of(CYLINDER_BYTES))
        .unwrap();

    let cpu = format!("cpu: {cpu}, reset_on_triple_fault=0");
    let configuration = format!("{CONFIGURATION}{cpu}\n{more_configuration}\n");
    fs::write(file("bochsrc"), configuration).unwrap();
    fs::write(file("x2apic.rom"), x2apic_rom()).unwrap();
    // A Bochs that is built with its debugger waits for these commands.
    fs::write(file("commands"), "continue\nquit\n").unwrap();
    let mut bochs = Command::new("timeout");
    bochs
        .args("-s KILL 240 bochs -q -f bochsrc -rc commands".split(' '))
        .env("SDL_VIDEODRIVER", "dummy")
        .stdin(std::process::Stdio::null());
    let outcome = Outcome::of(bochs.current_dir(&folder));
    let [serial, log] = ["serial", "log"].map(|name| {
        String::from_utf8_lossy(&fs::read(file(name)).unwrap_or_default()).into_owned()
    });
    assert!(log.contains("soft power off"), "{outcome}\n{log}\n{serial}");
    (serial, log)
}

/// Returns the guest's report.
#[track_caller]
fn keeps_time_on_two_cpus(model: &str, hertz: f64, more_configuration: &str) -> String {
    let cpu = format!("model={model}, count=2, ips={hertz}");
    let (report, log) = boot(&cpu, more_configuration);
    assert_eq!(line(&report, "apic-ids"), "0 1");
    assert_eq!(line(&report, "baud"), "115200");

    let nanoseconds_at = |event: &str| {
        let line = log.lines().find(|line| line.ends_with(event)).expect(event);
        let ticks = line.split(|c: char| !c.is_ascii_digit()).next().unwrap();
        ticks.parse::<f64>().unwrap() / hertz * 1e9
    };
    let slept = nanoseconds_at("sleep ends") - nanoseconds_at("sleep begins");
    assert_near("the sleep", slept, SLEEP_MILLISECONDS * 1e6, 0.01);
    assert_near("the clock", figure(&report, "clock"), slept, 0.01);
    let slice = figure(&report, "slice") / hertz * 1e9;
    assert_near("a time slice", slice, SLICE_NANOSECONDS, 0.01);
    report
}

#[test]
fn at_20_mhz() {
    let report = keeps_time_on_two_cpus("corei7_haswell_4770", 20e6, "");
    assert_eq!(line(&report, "x2apic"), "0");
}

/// The BIOS lists an HPET all the same.
#[test]
fn at_70_mhz_in_x2apic_mode_without_an_hpet() {
    let machine = "pci: enabled=1, chipset=i440fx, advopts=nohpet
                   optromimage1: file=x2apic.rom, address=0xd0000";
    let report = keeps_time_on_two_cpus("corei7_ivy_bridge_3770k", 70e6, machine);
    assert_eq!(line(&report, "x2apic"), "1");
}
