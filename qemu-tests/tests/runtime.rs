//! The runtime needs only x86-64.

use std::process::Command;

use qemu_tests::{Guest, Outcome, root};

#[test]
fn vector_arguments_survive_growth_without_xsave() {
    let outcome = Guest::new("runtime/without_xsave.c")
        .cc("gcc", "-O2")
        .passes();
    assert_eq!(outcome.stdout, "3600000\n");
}

/// The instructions of the runtime's assembly, built with `flags`.
fn instructions(flags: &[&str]) -> Vec<String> {
    let folder = tempfile::tempdir().unwrap();
    let object = folder.path().join("runtime.o");
    let mut rustc = Command::new("rustc");
    rustc
        .args(["--edition=2024", "--crate-type=lib", "--emit=obj"])
        .args(flags)
        .arg(root().join("runtime/src/lib.rs"));
    Outcome::of(rustc.arg("-o").arg(&object)).failed(0, &[]);
    let mut objdump = Command::new("objdump");
    let listing = Outcome::of(objdump.args(["-d", "--no-show-raw-insn"]).arg(&object)).stdout;
    let sections = listing.split("Disassembly of section ");
    sections
        .filter(|section| section.starts_with(".text.stacklet."))
        .flat_map(str::lines)
        .filter_map(|line| Some(line.split_once(":\t")?.1.to_owned()))
        .collect()
}

#[test]
fn without_vectors_it_uses_no_extension_of_the_cpu() {
    let uses_extension = |instruction: &String| {
        let words = ["xsave", "xrstor", "cpuid", "mm", "fsbase", "gsbase"];
        let instruction = instruction.split(['<', '#']).next().unwrap();
        words.iter().any(|word| instruction.contains(word))
    };
    assert!(instructions(&[]).iter().any(uses_extension));
    let mut plain = instructions(&["--cfg", r#"feature="no-vectors""#]);
    assert!(plain.len() > 200);
    plain.retain(uses_extension);
    assert_eq!(plain, [""; 0]);
}

/// The link step moves just these operands to `%gs`.
#[test]
fn it_reaches_the_tcb_only_at_the_fixed_offsets_of_the_stack_and_the_limit() {
    let instructions = instructions(&[]);
    let operands = instructions.iter().filter_map(|it| it.split_once("%fs:"));
    let operands: Vec<_> = operands.map(|it| it.1.split(',').next().unwrap()).collect();
    assert!(operands.len() > 20);
    for operand in operands {
        let offset = u32::from_str_radix(operand.trim_start_matches("0x"), 16);
        assert!(matches!(offset, Ok(0x30..=0x70)), "%fs:{operand}");
    }
}
