//! Makes the live values of a patch point outlast its call.
//!
//! A record says where values are as the call *starts*. Left to itself, LLVM may name a register
//! that the call overwrites, and keep the copy that it goes on with elsewhere. A suspended frame's
//! value could then be neither read nor written. So each value is rewritten like this:
//!
//! ```text
//!     held = opaque copy of value
//!     overwrite all that a call does      <- so `held` is in a callee-saved register or a slot
//!     patchpoint(..., held)
//!     value = opaque copy of held         <- so later code sees what the record names
//! ```
//!
//! To be assigned to, `value` becomes a local variable, until the pass `mem2reg` undoes that.

#![expect(clippy::mutable_key_type, reason = "a value is hashed by its handle")]

use std::collections::HashMap;
use std::iter::successors;

use crate::llvm::ir::{Builder, Call, Function, Opcode, Type, Value};

const CALLER_SAVED: &str = "~{rax},~{rcx},~{rdx},~{rsi},~{rdi},~{r8},~{r9},~{r10},~{r11},\
    ~{xmm0},~{xmm1},~{xmm2},~{xmm3},~{xmm4},~{xmm5},~{xmm6},~{xmm7},\
    ~{xmm8},~{xmm9},~{xmm10},~{xmm11},~{xmm12},~{xmm13},~{xmm14},~{xmm15}";

/// `points` have C's convention, and come with the index of their first live value.
pub(super) fn hold(points: &[(Call<'_>, usize)]) {
    // Making variables changes operands, so all are noted first.
    let points = Vec::from_iter(points.iter().map(|&(call, first)| {
        let live = call.arguments().into_iter().enumerate().skip(first);
        let held = Vec::from_iter(live.filter(|&(_, value)| needs_holding(value)));
        (call, held)
    }));
    let mut variables = HashMap::new();
    for (call, values) in &points {
        for &(_, value) in values {
            variables
                .entry(value)
                .or_insert_with(|| make_variable(call.caller(), value));
        }
    }

    for (call, values) in points.iter().filter(|(_, values)| !values.is_empty()) {
        let call = call.value();
        let Some(after) = call.next().map(Builder::before) else {
            continue;
        };
        let before = Builder::before(call);
        let mut copies = HashMap::new();
        for &(index, value) in values {
            let held = *copies.entry(value).or_insert_with(|| {
                let held = before.opaque_copy(call.operand(index)).expect("it fits");
                let kept = after.opaque_copy(held).expect("it fits");
                if let Some(variable) = variables[&value] {
                    after.store(kept, variable);
                }
                held
            });
            // SAFETY: the new operand has the type of the old, and comes before the call.
            unsafe { call.set_operand(index as u32, held) };
        }
        before.assembly(Type::void(before.module), "", CALLER_SAVED, &[]);
    }
}

/// A number, or the address of a local variable, is in the record itself.
fn needs_holding(value: Value<'_>) -> bool {
    let count = value.is(Opcode::Alloca).then(|| value.operand(0));
    count.unwrap_or(value).constant().is_none() && value.type_of().register_constraint().is_some()
}

/// Stores `value` in a new local variable of `function`, and has all its users load that.
fn make_variable<'m>(function: Function<'m>, value: Value<'m>) -> Option<Value<'m>> {
    if value.is_constant() {
        return None;
    }
    let first = match value.is_instruction() {
        true => value.next(),
        false => function.entry_instructions().next(),
    };
    let is_ordinary = |it: &Value<'_>| !it.is(Opcode::Phi) && !it.is(Opcode::LandingPad);
    let defined_by = successors(first, |it| it.next()).find(is_ordinary)?;

    let users = value.users();
    let variable = Builder::at_start(function).variable(value.type_of());
    Builder::before(defined_by).store(value, variable);
    for user in users {
        for (index, operand) in (0..).zip(user.operands()) {
            if operand == value {
                let loaded = Builder::before(user.reader_of(index)).load(value.type_of(), variable);
                // SAFETY: the store dominates the load, as `value` did this use.
                unsafe { user.set_operand(index, loaded) };
            }
        }
    }
    Some(variable)
}
