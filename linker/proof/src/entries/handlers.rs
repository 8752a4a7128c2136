//! Handlers of interrupts and system calls, and their calls that need a guard.

use std::collections::{BTreeSet, HashSet};

use iced_x86::{FlowControl, Instruction, Mnemonic, Register};
use object::{Object, ObjectSymbol, SymbolKind};

use super::Unchecked;
use crate::frame::{Callee, Frame, Use};
use crate::image::Image;
use crate::pointers::Pointers;
use crate::program::Program;

/// How many calls away from a handler `swapgs` may be, and still be taken for a part of its entry.
/// Without optimisation, the instruction is in a library's function that a helper calls.
const SWAP_DEPTH: u32 = 2;

pub(super) fn find(
    code: Unchecked<'_>,
    pointers: &Pointers,
    startup: &BTreeSet<u64>,
) -> BTreeSet<u64> {
    let image = code.image;
    // Assembly often lists its stubs by local labels. In compiled code those are a table's cases.
    let is_case = |&label: &u64| {
        let function = image.function(label).filter(|function| function.is_typed);
        function.is_some()
            && (image.instructions_of(label).iter()).any(Instruction::is_jmp_near_indirect)
    };
    // A script may put read-only data among the code.
    let objects = image
        .elf
        .symbols()
        .filter(|it| it.kind() == SymbolKind::Data);
    let objects = objects.filter(|it| image.code_section(it.address()).is_some());
    let objects =
        Vec::from_iter(objects.map(|it| it.address()..it.address().saturating_add(it.size())));
    let is_data = |label: &u64| objects.iter().any(|object| object.contains(label));
    let labels = pointers
        .labels
        .iter()
        .filter(|&&it| code.contains(it) && !is_case(&it) && !is_data(&it));
    let is_handler = |&&entry: &&u64| {
        // Such a record also vouches for the limit.
        !image.entries.contains_key(&entry)
            && (reaches_return(code, entry)
                || (code.contains(entry)
                    && !startup.contains(&entry)
                    && is_fatal_handler(code, entry)))
    };
    let taken = pointers.functions.keys().chain(labels).filter(is_handler);
    let named = image.words.handlers.iter();
    let named = named.filter(|entry| !image.runtime.text.contains(entry));
    taken.chain(named).copied().collect()
}

/// Whether the unchecked code at `entry` ends by returning from an interrupt or a system call.
pub fn reaches_return(code: Unchecked<'_>, entry: u64) -> bool {
    use Mnemonic::{Iretq, Sysexit, Sysexitq, Sysret, Sysretq};
    let ends =
        |it: &Instruction| matches!(it.mnemonic(), Iretq | Sysretq | Sysret | Sysexit | Sysexitq);
    code.walk(entry, 64, false).iter().any(ends)
}

/// A handler that never returns has no `iretq`. But it clears the direction flag before it calls C,
/// which code that was called has no need to do.
fn is_fatal_handler(code: Unchecked<'_>, entry: u64) -> bool {
    if code.sweep.returns(code.image, entry) || !code.image.starts_function(entry) {
        return false;
    }
    let all = code.image.instructions_of(entry);
    let mut after_clear = all.iter().skip_while(|it| it.mnemonic() != Mnemonic::Cld);
    after_clear
        .find(|it| it.is_string_instruction() || it.flow_control() != FlowControl::Next)
        .is_some_and(|it| it.mnemonic() == Mnemonic::Call)
}

/// Whether this is an `interrupt` function to which gcc has given a check, as it does to any other.
pub fn is_compiled_handler(program: &Program<'_>, frame: &Frame) -> bool {
    let (image, sweep) = (program.image(), &program.code.sweep);
    let is_iretq = |address| image.instruction(address).mnemonic() == Mnemonic::Iretq;
    frame.prologue.is_some()
        && program.code.pointers.functions.contains_key(&frame.entry)
        && (frame.odd_return.is_some_and(is_iretq)
            || is_fatal_handler(Unchecked { image, sweep }, frame.entry))
}

/// The calls by which a handler gets to a check, or may, with no guard on the way.
pub fn unguarded_calls<'a>(program: &'a Program<'a>, handler: u64) -> Vec<&'a Use> {
    let runtime = &program.image().runtime;
    let (mut calls, mut seen, mut pending) = (Vec::new(), HashSet::from([handler]), vec![handler]);
    while let Some(entry) = pending.pop() {
        let uses = program.frame(entry).into_iter().flat_map(|it| &it.uses);
        for used in uses.filter(|used| used.cover.is_none()) {
            match used.callee {
                Callee::Direct(to) if runtime.splits(to) || Some(to) == runtime.fnptr => {
                    calls.push(used)
                }
                Callee::Direct(to) if runtime.text.contains(&to) => {}
                Callee::Direct(to) if program.is_checked(to) => calls.push(used),
                Callee::Direct(to) => pending.extend(seen.insert(to).then_some(to)),
                Callee::Pointer => calls.push(used),
                Callee::None | Callee::Unbounded(_) => {}
            }
        }
    }
    calls
}

/// The function with a `swapgs` that a call of `entry` soon gets to, if the TCB is at `%gs`. Until
/// then `%gs` may be the user's, and neither a check nor a guard would find the TCB.
pub fn swaps_gs(program: &Program<'_>, entry: u64) -> Option<u64> {
    let has_swap = |image: &Image<'_>, entry| {
        (image.instructions_of(entry).iter()).any(|it| it.mnemonic() == Mnemonic::Swapgs)
    };
    let image = program.image();
    let mut level =
        BTreeSet::from_iter((image.runtime.tcb.segment == Register::GS).then_some(entry));
    for _ in 0..SWAP_DEPTH {
        if let Some(&found) = level.iter().find(|&&entry| has_swap(image, entry)) {
            return Some(found);
        }
        let uses = level
            .iter()
            .flat_map(|&it| program.frame(it))
            .flat_map(|it| &it.uses);
        level = uses.filter_map(|used| used.callee.direct()).collect();
    }
    None
}
