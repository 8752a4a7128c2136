//! Loaders, tables and devices that no option of QEMU's gives. gdb makes them out of QEMU's own.

use std::fs;
use std::process::Command;
use std::time::Duration;

use qemu_tests::{Guest, Outcome};

use crate::SLICE_NANOSECONDS;
use crate::{assert_near, assert_refused, assert_works, figure, image, pc, run_on};

/// Runs `script` at the 64-bit entry, where `$rdi` is the PVH start info and memory is mapped at its
/// own addresses. Returns the guest's outcome, and what gdb printed.
fn run_altered(options: &str, guest: Guest, script: &str) -> (Outcome, String) {
    let folder = tempfile::tempdir().unwrap();
    let socket = folder.path().join("socket");
    let script = format!(
        "target remote socket\ntbreak *__stacklet_direct_entry\ncontinue\n\
         {script}\necho altered\\n\ncontinue\n"
    );
    fs::write(folder.path().join("script"), script).unwrap();
    let options = format!("{options} -S -gdb unix:{},server=on", socket.display());
    std::thread::scope(|scope| {
        let run = scope.spawn(|| run_on(&options, guest));
        while !socket.exists() && !run.is_finished() {
            std::thread::sleep(Duration::from_millis(20));
        }
        let mut gdb = Command::new("gdb");
        gdb.args(["-nx", "-batch", "-readnever", "-ex", "set remotetimeout 60"]);
        let gdb = Outcome::of(gdb.args(["-x", "script"]).arg(image()).current_dir(&folder));
        let outcome = run.join().unwrap();
        assert!(gdb.stdout.contains("altered\n"), "{gdb}\n{outcome}");
        (outcome, gdb.stdout + &gdb.stderr)
    })
}

#[test]
fn the_loader_may_leave_the_direction_flag_set() {
    let (outcome, _) = run_altered("", pc(), "set $eflags = $eflags | 0x400");
    assert_works(outcome, "0");
}

#[test]
fn start_info_with_the_wrong_magic_is_refused() {
    let (outcome, _) = run_altered("", pc(), "set *(int *) $rdi = 0");
    assert_refused(outcome, &["no PVH start info"]);
}

#[test]
fn start_info_of_version_0_is_refused() {
    let (outcome, _) = run_altered("", pc(), "set *(int *) ($rdi + 4) = 0");
    assert_refused(outcome, &["no memory map"]);
}

/// QEMU honours a 1 GiB page even for a CPU that has none, so this looks at the tables.
#[test]
fn a_cpu_without_1_gib_pages_gets_none() {
    let script = r#"
        tbreak *_start
        continue
        set $gibibytes = (long *) (*(long *) ($cr3 & ~0xfff) & ~0xfff)
        set $index = 0
        while $index < 7
            printf "huge %d\n", $gibibytes[$index++] >> 7 & 1
        end
        monitor gva2gpa 0xffff8001bfe54321"#;
    let (outcome, gdb) = run_altered("-cpu IvyBridge", pc().options(["--mem", "6G"]), script);
    assert!(gdb.contains(&"huge 0\n".repeat(7)), "{gdb}");
    assert!(gdb.contains("gpa: 0x1bfe54321"), "{gdb}");
    assert_works(outcome, "0");
}

#[test]
fn a_cpu_that_is_listed_but_absent_is_left_out() {
    // In the MADT, the second CPU's id goes from 1 to 9, and the checksum follows.
    let script = "
        set $tables = (unsigned *) (*(unsigned *) (*(long *) ($rdi + 32) + 16) + 36)
        while *(unsigned *) *$tables != 0x43495041
            set $tables++
        end
        set $madt = (unsigned char *) *$tables
        set $madt[44 + 8 + 3] += 8
        set $madt[9] -= 8";
    let (outcome, _) = run_altered("", pc().options(["--cpus", "3"]), script);
    assert_works(outcome, "0 2").failed(0, &["APIC id 9 does not answer"]);
}

#[test]
fn a_cpu_that_answers_too_late_stays_out() {
    let only_the_boot_cpu_runs_until_main = "
        set scheduler-locking on
        tbreak *main
        continue
        set scheduler-locking off";
    let guest = pc().options(["--cpus", "2"]);
    let (outcome, _) = run_altered("", guest, only_the_boot_cpu_runs_until_main);
    assert_works(outcome, "0").failed(0, &["APIC id 1 does not answer"]);
}

/// As a busy host does. The PIT wraps unseen, so the first measurement is many times too high.
#[test]
fn a_stall_while_the_timers_are_measured_does_no_harm() {
    // After the sixteenth look at the APIC timer, run a `loop` to itself in code that is not needed.
    let script = "
        awatch *(int *) 0xffff8000fee00390
        ignore $bpnum 15
        continue
        delete
        set $old_rip = $rip
        set $old_rcx = $rcx
        set $rip = __stacklet_boot_refuse
        set *(unsigned short *) $rip = 0xfee2
        set $rcx = 55000000 / 16
        tbreak *($rip + 2)
        continue
        set $rip = $old_rip
        set $rcx = $old_rcx";
    let sixteen_nanoseconds_an_instruction = "-machine microvm -icount shift=4,sleep=off";
    let (outcome, _) = run_altered(sixteen_nanoseconds_an_instruction, pc(), script);
    let report = assert_works(outcome, "0").stdout;
    assert_eq!(figure(&report, "slice"), SLICE_NANOSECONDS);
}

/// A script that changes `old` to `new` wherever the kernel has just read it from an HPET register.
fn on_hpet_read(offset: u32, old: u32, new: u32) -> String {
    let registers = "rax rbx rcx rdx rsi rdi rbp r8 r9 r10 r11 r12 r13 r14 r15".split(' ');
    let change = |name| format!("set ${name} = (long) ${name} == {old} ? {new} : ${name}\n");
    let changes: String = registers.map(change).collect();
    format!("awatch *(int *) (0xffff8000fed00000 + {offset})\ncommands\n{changes}continue\nend\n")
}

/// Has the HPET claim Intel's period of 69.84 ns, while it goes on ticking every 10. A kernel that
/// believes it sees all else run slow by just that factor. The sleep is longer than 2³² ticks.
#[track_caller]
fn believes_the_hpet(more_script: &str) -> String {
    const FEMTOSECONDS: [u32; 2] = [10_000_000, 69_841_279];
    let factor = f64::from(FEMTOSECONDS[1]) / f64::from(FEMTOSECONDS[0]);
    let script = on_hpet_read(0x4, FEMTOSECONDS[0], FEMTOSECONDS[1]) + more_script;
    let (outcome, gdb) = run_altered("", pc().options(["--icount"]).args(["400000"]), &script);
    let report = assert_works(outcome, "0").stdout;
    let [clock, tsc, slice] = ["clock", "tsc", "slice"].map(|name| figure(&report, name));
    assert_near("the sleep", clock, 400e9, 0.001);
    assert_near("the clock", clock, tsc * factor, 0.001);
    assert_near("a time slice", slice, SLICE_NANOSECONDS / factor, 0.001);
    gdb
}

#[test]
fn the_hpet_may_have_any_period() {
    believes_the_hpet("");
}

#[test]
fn the_hpet_may_have_32_bits() {
    const CAPABILITIES: u32 = 0x8086_a201;
    let narrow = on_hpet_read(0x0, CAPABILITIES, CAPABILITIES & !(1 << 13));
    // The compiler may test the bit with no register in between, so say "zero" in the flags too.
    let narrow = narrow.replace("continue", "set $eflags = $eflags | 0x40\ncontinue");
    let high_half = "awatch *(int *) 0xffff8000fed000f4\ncommands\necho high half\\n\nend";
    let gdb = believes_the_hpet(&(narrow + high_half));
    assert!(!gdb.contains("high half"), "{gdb}");
}
