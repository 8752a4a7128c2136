//! Frees heap-backed allocas where the stack would give them back: at the end of their scope.
//!
//! A scope runs from `llvm.stacksave` to `llvm.stackrestore`. The first notes a *mark*, and the
//! second rewinds the runtime's blocks to it. A frame that owns blocks has a diverted return
//! address, so one comparison skips either call for as long as every alloca has fitted.

#![expect(clippy::mutable_key_type, reason = "a value is hashed by its handle")]

use std::collections::{HashMap, HashSet};

use crate::llvm::ir::{Builder, Function, Opcode, Type, Value};

const SAVE: &str = "llvm.stacksave";
const RESTORE: &str = "llvm.stackrestore";

const SKIP_IF_NO_BLOCKS: &str = "cmpq $$__stacklet_release_blocks, 8(%rbp); jne 1f";
/// The same, where the routine's address may not fit an instruction.
const SKIP_ANYWHERE: &str =
    "leaq __stacklet_release_blocks(%rip), %r11; cmpq %r11, 8(%rbp); jne 1f";
/// The general registers that a C call may change, but for `rax`. The runtime keeps the vectors.
const CLOBBERS: &str = "~{rcx},~{rdx},~{rsi},~{rdi},~{r8},~{r9},~{r10},~{r11},~{flags},~{memory}";

pub fn release_blocks(function: Function<'_>, is_anywhere: bool) {
    let skip = if is_anywhere {
        SKIP_ANYWHERE
    } else {
        SKIP_IF_NO_BLOCKS
    };
    let allocas = function.dynamic_allocas();
    if allocas.is_empty() {
        return;
    }
    function.add_string_attribute("frame-pointer", "all");
    let instructions = function.instructions();
    let restores: HashMap<Value<'_>, Vec<Value<'_>>> = instructions
        .iter()
        .filter(|instruction| instruction.calls(RESTORE))
        .filter_map(|&restore| Some((restore, saves_behind(restore.operand(0))?)))
        .collect();
    let nested = nested_saves(&allocas, &restores);

    // The mark of any other scope is 0, which frees all the frame's blocks.
    let mut marks = HashMap::new();
    for &save in instructions.iter().filter(|save| nested.contains(save)) {
        marks.insert(save, note_mark(function, save, skip));
    }
    for &instruction in &instructions {
        if let Some(saves) = restores.get(&instruction) {
            // Of several marks the latest frees the least, so it is right for all.
            let builder = Builder::after(instruction);
            let slots = saves.iter().filter_map(|save| marks.get(save));
            let mark = slots
                .map(|&slot| builder.load_word(slot))
                .reduce(|a, b| builder.word_intrinsic("llvm.umax", &[a, b]));
            rewind(&builder, mark.unwrap_or(builder.word(0)), skip);
        } else if gives_up_frame(instruction) {
            // The callee would inherit the blocks, and a loop of such calls would pile them up.
            let builder = Builder::before(instruction);
            rewind(&builder, builder.word(0), skip);
        }
    }
}

/// Notes the mark at `save`, in a new slot of the frame.
fn note_mark<'m>(function: Function<'m>, save: Value<'m>, skip: &str) -> Value<'m> {
    let builder = Builder::at_start(function);
    let slot = builder.alloca(builder.word(8), 8);
    builder.store(builder.word(0), slot);

    let builder = Builder::before(save);
    let code = format!("xorl %eax, %eax; {skip}; call __stacklet_alloca_mark; 1:");
    let word = Type::word(function.module);
    let mark = builder.assembly(word, &code, &format!("={{rax}},{CLOBBERS}"), &[]);
    builder.store(mark, slot);
    slot
}

fn rewind<'m>(builder: &Builder<'m>, mark: Value<'m>, skip: &str) {
    let code = format!("{skip}; movq $0, %rdi; call __stacklet_alloca_rewind; 1:");
    let constraints = format!("ri,~{{rax}},{CLOBBERS}");
    builder.assembly(Type::void(builder.module), &code, &constraints, &[mark]);
}

/// Whether this is a call that reads none of the caller's allocas and that only a return follows.
fn gives_up_frame(call: Value<'_>) -> bool {
    let is_return = |next: Value<'_>| next.opcode() == Some(Opcode::Return);
    let returns = || match call.followers()[..] {
        [next] => is_return(next) || next.jumps_to().is_some_and(is_return),
        _ => false,
    };
    call.is_tail_call() && !call.calls("llvm") && !call.passes_by_value() && returns()
}

/// The saves whose result `pointer` can be, unless it can also be something else.
fn saves_behind(pointer: Value<'_>) -> Option<Vec<Value<'_>>> {
    let (mut saves, mut seen, mut pending) = (Vec::new(), HashSet::new(), vec![pointer]);
    while let Some(value) = pending.pop() {
        if !seen.insert(value) || value.is_undefined() {
            continue;
        }
        match value.opcode()? {
            _ if value.calls(SAVE) => saves.push(value),
            Opcode::Phi => pending.extend(value.operands()),
            Opcode::Select => pending.extend([value.operand(1), value.operand(2)]),
            // Unoptimised code keeps it in a variable.
            Opcode::Load => pending.extend(values_stored_in(value.operand(0))?),
            _ => return None,
        }
    }
    Some(saves)
}

/// All that is ever stored in `variable`, if it is a local whose address goes nowhere.
fn values_stored_in(variable: Value<'_>) -> Option<Vec<Value<'_>>> {
    variable.static_alloca_bytes()?;
    let mut values = Vec::new();
    for user in variable.users() {
        match user.opcode()? {
            Opcode::Store if user.operand(0) != variable => values.push(user.operand(0)),
            Opcode::Load => {}
            _ if user.calls("llvm.lifetime") => {}
            _ => return None,
        }
    }
    Some(values)
}

/// The saves at which one of `allocas` may be live.
fn nested_saves<'m>(
    allocas: &[Value<'m>],
    restores: &HashMap<Value<'m>, Vec<Value<'m>>>,
) -> HashSet<Value<'m>> {
    let mut nested = HashSet::new();
    loop {
        let known = nested.len();
        let (mut seen, mut pending) = (HashSet::new(), allocas.to_vec());
        while let Some(instruction) = pending.pop() {
            let frees_all = (restores.get(&instruction))
                .is_some_and(|saves| saves.iter().all(|save| !nested.contains(save)));
            if frees_all || !seen.insert(instruction) {
                continue;
            }
            if instruction.calls(SAVE) {
                nested.insert(instruction);
            }
            pending.extend(instruction.followers());
        }
        if nested.len() == known {
            return nested;
        }
    }
}
