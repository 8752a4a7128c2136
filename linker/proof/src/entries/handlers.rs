//! Handlers of interrupts and system calls, and their calls that need a guard.

use std::collections::{BTreeSet, HashSet};

use iced_x86::{FlowControl, Instruction, Mnemonic};
use object::{Object, ObjectSymbol, SymbolKind};

use super::Unchecked;
use super::swaps::Swaps;
use crate::frame::{Callee, Frame, Use};
use crate::pointers::Pointers;
use crate::program::Program;
use crate::source;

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
    code.walk(entry, 64, false).iter().any(ends_handler)
}

pub(super) fn ends_handler(instruction: &Instruction) -> bool {
    use Mnemonic::{Iretq, Sysexit, Sysexitq, Sysret, Sysretq};
    matches!(
        instruction.mnemonic(),
        Iretq | Sysretq | Sysret | Sysexit | Sysexitq
    )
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

/// A call by which a handler gets to a check, or may, with no guard on the way.
#[derive(Clone, Copy)]
pub struct Unguarded<'a> {
    pub used: &'a Use,
    /// Whether `%gs` may be the user's when it is made, so that a guard cannot help.
    pub is_outside_swaps: bool,
}

pub fn unguarded_calls<'a>(program: &'a Program<'a>, handler: u64) -> Vec<Unguarded<'a>> {
    let runtime = &program.image().runtime;
    let of_handler = Swaps::from(program, handler);
    let (mut calls, mut pending) = (Vec::new(), vec![(handler, false)]);
    let mut seen = HashSet::from([(handler, false)]);
    while let Some((entry, is_called_outside)) = pending.pop() {
        let own = (!of_handler.covers(entry)).then(|| Swaps::from(program, entry));
        let swaps = own.as_ref().unwrap_or(&of_handler);
        let uses = program.frame(entry).into_iter().flat_map(|it| &it.uses);
        for used in uses.filter(|used| used.cover.is_none()) {
            let is_outside_swaps = || is_called_outside || swaps.leave_out(used.address);
            match used.callee {
                Callee::None | Callee::Unbounded(_) => {}
                Callee::Direct(to)
                    if runtime.text.contains(&to)
                        && !runtime.splits(to)
                        && Some(to) != runtime.fnptr => {}
                Callee::Direct(to) if !runtime.text.contains(&to) && !program.is_checked(to) => {
                    // What the handler jumps to is a part of it.
                    let next = (to, !of_handler.covers(to) && is_outside_swaps());
                    pending.extend(seen.insert(next).then_some(next));
                }
                Callee::Direct(to)
                    if source::is_panic(program.image(), to) && is_outside_swaps() => {}
                _ => calls.push(Unguarded {
                    used,
                    is_outside_swaps: is_outside_swaps(),
                }),
            }
        }
    }
    calls
}
