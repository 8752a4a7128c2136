//! Turns the calls that the stack map macros make into LLVM's intrinsics, and notes for every
//! intrinsic what its record will not say.

mod crashes;
mod live;

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use stacklet_unwind::{Note, PointKind};

use super::codegen::Machine;
use super::ir::{Builder, Call, Function, Module, Type, convention};

const STACK_MAP: &str = "llvm.experimental.stackmap";
const PATCH_POINT: &str = "llvm.experimental.patchpoint";

/// The functions that the macros call. Each has the signature of its intrinsic.
const MARKERS: [(&str, &str, u32); 3] = [
    ("__stacklet_stackmap", STACK_MAP, convention::C),
    ("__stacklet_patchpoint", PATCH_POINT, convention::C),
    (
        "__stacklet_patchpoint_anyreg",
        PATCH_POINT,
        convention::ANY_REGISTER,
    ),
];

// The operands of both intrinsics, and then of a patch point alone.
const ID: usize = 0;
const BYTES: usize = 1;
const TARGET: usize = 2;
const ARGUMENT_COUNT: usize = 3;
const FIRST_ARGUMENT: usize = 4;

/// `movabs r11, target; call r11`.
const CALL_BYTES: u64 = 13;
const MOST_BYTES: u64 = 1 << 16;

/// Lowers the macros of `module`, and refuses what would crash LLVM's code generator.
pub(super) fn lower(module: &Module, machine: &Machine) -> Result<()> {
    for (marker, intrinsic, convention) in MARKERS {
        for call in module.function(marker).map_or(Ok(Vec::new()), calls_of)? {
            explain(call, lower_marker(call, intrinsic, convention))?;
        }
    }

    let (mut notes, mut patch_points, mut calls) = (BTreeSet::new(), Vec::new(), Vec::new());
    for function in module
        .functions()
        .into_iter()
        .filter(|it| !it.is_definition())
    {
        let name = function.name();
        let is_stack_map = name == STACK_MAP;
        if is_stack_map || name.starts_with(PATCH_POINT) {
            for call in calls_of(function)? {
                let note = explain(call, describe(call, is_stack_map))?;
                let key = Builder::before(call.value()).word(note.key());
                // SAFETY: the id is a word in every form of both intrinsics.
                unsafe { call.value().set_operand(ID as u32, key) };
                notes.insert(note.assembly());
                patch_points.extend((!is_stack_map).then_some(call));
                if note.kind == PointKind::Call {
                    calls.push((call, FIRST_ARGUMENT + note.arguments as usize));
                }
            }
        }
    }
    if !patch_points.is_empty() {
        crashes::avoid(module, &patch_points);
        live::hold(&calls);
        machine.run_passes(module, c"always-inline,function(mem2reg)");
    }
    module.append_assembly(&String::from_iter(notes));
    Ok(())
}

fn calls_of(function: Function<'_>) -> Result<Vec<Call<'_>>> {
    let is_ours = |call: &Call<'_>| call.callee().map(Function::value) == Some(function.value());
    let users = function.value().users().into_iter();
    let calls: Option<_> = users.map(|user| Call::of(user).filter(is_ours)).collect();
    calls.with_context(|| format!("{} has no address; it can only be called", function.name()))
}

/// Adds to an error where the call is.
fn explain<T>(call: Call<'_>, result: Result<T>) -> Result<T> {
    result.with_context(|| {
        let name = call.caller().demangled_name();
        format!("a stack map or patch point in `{name}` is invalid")
    })
}

/// Makes a call of a marker one of `intrinsic`.
fn lower_marker(call: Call<'_>, intrinsic: &str, convention: u32) -> Result<()> {
    let module = call.caller().module;
    let result = (intrinsic == PATCH_POINT).then(|| Type::word(module));
    let intrinsic = Function::intrinsic(module, intrinsic, result.as_slice());
    ensure!(
        call.redirect(intrinsic, convention),
        "it is not declared as in <stacklet/stackmap.h>; use the macros there"
    );
    Ok(())
}

/// Checks a call of an intrinsic, and describes it.
fn describe(call: Call<'_>, is_stack_map: bool) -> Result<Note> {
    let (id, bytes) = (constant(call, ID, "id")?, constant(call, BYTES, "size")?);
    ensure!(
        bytes <= MOST_BYTES,
        "it reserves {bytes} bytes, and {MOST_BYTES} is the most"
    );
    let (kind, arguments) = if is_stack_map {
        (PointKind::StackMap, 0)
    } else {
        (patch_point_kind(call, bytes)?, argument_count(call)?)
    };
    let bytes = bytes as u32;
    Ok(Note {
        id,
        bytes,
        arguments,
        kind,
    })
}

fn constant(call: Call<'_>, index: usize, what: &str) -> Result<u64> {
    let value = call.arguments()[index].constant();
    value.with_context(|| format!("its {what} must be a constant"))
}

fn argument_count(call: Call<'_>) -> Result<u32> {
    let count = constant(call, ARGUMENT_COUNT, "number of arguments")?;
    let given = call.arguments().len() - FIRST_ARGUMENT;
    ensure!(
        count <= given as u64,
        "it counts {count} arguments, but has only {given} values"
    );
    Ok(count as u32)
}

fn patch_point_kind(call: Call<'_>, bytes: u64) -> Result<PointKind> {
    let target = call.arguments()[TARGET];
    ensure!(
        target.is_constant(),
        "its target must be a function's name or null; pass a variable one as an argument"
    );
    ensure!(
        target.is_null() || bytes >= CALL_BYTES,
        "it reserves {bytes} bytes, and its call needs {CALL_BYTES}"
    );
    Ok(match call.convention() {
        convention::C => PointKind::Call,
        convention::ANY_REGISTER if call.value().type_of().is_void() => PointKind::AnyRegister,
        convention::ANY_REGISTER => PointKind::AnyRegisterWithResult,
        _ => PointKind::OtherConvention,
    })
}
