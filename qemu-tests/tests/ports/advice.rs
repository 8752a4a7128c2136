//! A build that lacks a setting is told which line to add.

use std::fs;
use std::process::Command;

use qemu_tests::Outcome;
use tempfile::TempDir;

use crate::{LD, Variant, make};

const FAILED: i32 = 125;
const MAKE_FAILED: i32 = 2;

#[test]
fn rust_without_bitcode_one_module_or_the_crate() {
    let folder = TempDir::new().unwrap();
    let source = "#![no_std] #![no_main]
        #[unsafe(no_mangle)] extern \"C\" fn _start() { panic!() }
        #[panic_handler] fn panic(_: &core::panic::PanicInfo) -> ! { loop {} }";
    fs::write(folder.path().join("kernel.rs"), source).unwrap();
    let (bitcode, one_module) = ("rustflags = [\"-Clinker-plugin-lto\"]", "lto = \"fat\"");
    for (flags, advice) in [
        (&[][..], &[bitcode, one_module][..]),
        (&["-Clto=fat"], &[bitcode]),
        (&["-Clinker-plugin-lto"], &[one_module]),
        (
            &["-Clto=fat", "-Clinker-plugin-lto"],
            &["stacklet_port::install!"],
        ),
    ] {
        let mut rustc = Command::new("rustc");
        rustc
            .current_dir(&folder)
            .args(["kernel.rs", "-Cpanic=abort"])
            .args(flags);
        let outcome =
            Outcome::of(rustc.arg(format!("-Clinker={}", LD.display()))).failed(1, advice);
        for needless in [bitcode, one_module]
            .iter()
            .filter(|it| !advice.contains(it))
        {
            assert!(!outcome.stderr.contains(needless), "{outcome}");
        }
    }
}

#[test]
fn each_line_that_a_kernel_in_c_is_told_to_add_mends_its_build() {
    let kernel = Variant::of("port-c").replace(
        "Makefile",
        ".PHONY",
        "build/memory.o: CFLAGS += -fno-split-stack\n.PHONY",
    );
    let excuse = "LDFLAGS += --stacklet-unchecked=build/memory.o";
    let advice = [
        "build/memory.o was compiled without checks",
        "CFLAGS += $(shell stacklet-ld --cflags",
        excuse,
    ];
    make(kernel.path(), ["run"]).failed(MAKE_FAILED, &advice);
    assert!(!kernel.path().join("build/kernel.elf").exists());

    let kernel = kernel.replace("Makefile", ".PHONY", &format!("{excuse}\n.PHONY"));
    let outcome = make(kernel.path(), ["run"]).failed(0, &[]);
    assert!(!outcome.stderr.contains("note"), "{outcome}");

    let line = ".stacklet.proof 0 : { *(.stacklet.proof) }";
    let kernel = kernel.replace("kernel.ld", ".note.gnu.*", ".note.gnu.* .stacklet.*");
    make(kernel.path(), ["run"]).failed(MAKE_FAILED, &[line]);
    let kernel = kernel.replace("kernel.ld", "/DISCARD/", &format!("{line}\n/DISCARD/"));
    make(kernel.path(), ["run"]).failed(0, &[]);

    let kernel = kernel.replace("entry.S", "    call stacklet_boot\n", "");
    make(kernel.path(), ["run"]).failed(MAKE_FAILED, &["assembly: call stacklet_boot"]);
}

#[test]
fn other_links_of_the_same_makefile_are_passed_on() {
    let folder = TempDir::new().unwrap();
    let run = |program: &str, arguments: &str| {
        Outcome::of(
            Command::new(program)
                .current_dir(&folder)
                .args(arguments.split(' ')),
        )
    };
    let ld = LD.to_str().unwrap();
    fs::write(
        folder.path().join("user.c"),
        "void _start(void) { for (;;) _start(); }",
    )
    .unwrap();
    run("gcc", "-c user.c").failed(0, &[]);
    run("gcc", "-c user.c -m32 -fno-pie -o boot.o").failed(0, &[]);
    run("gcc", "-c user.c -fsplit-stack -o checked.o").failed(0, &[]);

    for arguments in [
        "user.o",
        "-m elf_i386 -N -Ttext 0x7c00 boot.o",
        "-r checked.o",
    ] {
        run("ld", &format!("{arguments} -o theirs")).failed(0, &[]);
        let outcome = run(ld, &format!("{arguments} -o ours")).failed(0, &[]);
        assert_eq!(
            outcome.stderr.contains("linked without split stacks"),
            arguments == "user.o"
        );
        let [ours, theirs] = ["ours", "theirs"].map(|it| fs::read(folder.path().join(it)).unwrap());
        assert!(ours == theirs, "{arguments}");
    }
    run(ld, "missing.o").failed(1, &["missing.o"]);
    run(ld, "checked.o").failed(FAILED, &["<stacklet_port.h>"]);
    run(ld, "checked.o --oformat binary").failed(FAILED, &["objcopy"]);
    run(ld, "checked.o --stacklet-entry").failed(FAILED, &["needs a value"]);
}
