//! The code that runs before a CPU has a limit.

use std::collections::BTreeSet;

use iced_x86::{FlowControl, Instruction, Mnemonic, Register};
use object::{Object, ObjectSection, ObjectSymbol, RelocationTarget};

use super::Unchecked;
use crate::image::Image;
use crate::pointers::{Pointers, Site};

pub(super) fn find(code: Unchecked<'_>, pointers: &Pointers) -> BTreeSet<u64> {
    let image = code.image;
    let function_of = |address| image.function(address).map(|function| function.range.start);
    let taken = || {
        pointers
            .functions
            .keys()
            .copied()
            .filter(|&it| code.contains(it))
    };

    let mut startup = image.words.startup.clone();
    let first = boot_callers(image).into_iter().chain([image.elf.entry()]);
    startup.extend(first.filter(|&entry| code.contains(entry)));
    for entry in taken().chain([image.elf.entry()]) {
        let in_other_modes = [32, 16]
            .into_iter()
            .map(|bits| code.walk(entry, bits, true));
        for walk in in_other_modes.filter(|walk| changes_mode(image, walk)) {
            startup.extend(walk.iter().filter_map(|it| function_of(it.ip())));
        }
    }
    startup.extend(taken().filter(|&entry| brings_its_stack(code, entry)));

    // Start-up code goes on through pointers: by a far jump, or to its address in the upper half.
    loop {
        let is_from_startup =
            |site: &Site| function_of(site.address).is_some_and(|it| startup.contains(&it));
        let next = taken().find(|entry| {
            let is_plain = image
                .function(*entry)
                .is_some_and(|function| function.is_typed)
                && code.sweep.returns(image, *entry);
            !is_plain
                && !startup.contains(entry)
                && pointers.functions[entry].iter().all(is_from_startup)
        });
        match next {
            Some(next) => startup.insert(next),
            None => return startup,
        };
    }
}

/// The functions that name `stacklet_boot`, or the places in code that has no name.
pub fn boot_callers(image: &Image<'_>) -> BTreeSet<u64> {
    let Some(boot) = image.elf.symbol_by_name("stacklet_boot") else {
        return BTreeSet::new();
    };
    let code = image
        .elf
        .sections()
        .filter(|it| it.kind() == object::SectionKind::Text);
    let relocations = code.flat_map(|section| section.relocations());
    let sites = relocations.filter(|(_, it)| it.target() == RelocationTarget::Symbol(boot.index()));
    let holder = |site| {
        image
            .function(site)
            .map_or(site, |function| function.range.start)
    };
    sites.map(|(site, _)| holder(site)).collect()
}

/// Whether this 16- or 32-bit code turns on protection or paging, and jumps to another segment.
fn changes_mode(image: &Image<'_>, walk: &[Instruction]) -> bool {
    let is_far = |it: &Instruction| {
        // 64-bit code decodes in these modes too, where the prefix of `retfq` is a `dec`.
        let is_wide = image.bytes(it.ip().wrapping_sub(1)).starts_with(&[0x48]);
        it.is_jmp_far() || it.is_jmp_far_indirect() || (it.mnemonic() == Mnemonic::Retf && !is_wide)
    };
    walk.iter().any(|it| it.op0_register() == Register::CR0) && walk.iter().any(is_far)
}

/// Whether it sets `rsp` before it has used it, and never returns.
fn brings_its_stack(code: Unchecked<'_>, entry: u64) -> bool {
    let names_sp = |it: &Instruction| {
        let named = [it.op0_register(), it.op1_register(), it.memory_base()];
        named
            .map(Register::full_register)
            .map(|it| it == Register::RSP)
    };
    let first = code.walk(entry, 64, false).into_iter().find(|it| {
        names_sp(it).contains(&true)
            || it.is_stack_instruction()
            || it.flow_control() == FlowControl::Call
    });
    let sets_sp = |it: Instruction| {
        matches!(it.mnemonic(), Mnemonic::Mov | Mnemonic::Lea)
            && names_sp(&it) == [true, false, false]
    };
    !code.sweep.returns(code.image, entry) && first.is_some_and(sets_sp)
}
