//! `extern "x86-interrupt"` functions, and those with C's `interrupt` attribute.
//!
//! A handler cannot have a check: the limit that it finds may be another stack's, and a split would
//! lose `r10` and `r11` and run `iretq` on the wrong segment. So its code moves to `NAME.body`, an
//! ordinary checked function, and the handler only has the guard call that.

use stacklet_proof::HANDLER_ALIAS;

use super::outline;
use crate::llvm::ir::{Builder, Call, Function, Type, convention};

const GUARD: &str = "__stacklet_guard_handler";
/// How many calls away `swapgs` may be, and still be taken for a part of the handler's entry.
const SWAP_DEPTH: u32 = 2;

/// Tells the proof. A handler that never returns has no `iretq` to be known by.
pub fn mark(handler: Function<'_>) {
    handler.add_local_alias(&format!("{HANDLER_ALIAS}{}", handler.name()));
}

/// Returns the function that now has the handler's code.
///
/// A handler with `swapgs` stays as it is, since a guard before that may not find the TCB. The link
/// then guards each call that it makes.
pub fn guard(handler: Function<'_>) -> Option<Function<'_>> {
    if swaps_gs(handler, SWAP_DEPTH) {
        return None;
    }
    let module = handler.module;
    let body = outline::move_body(handler, &[]);
    body.set_convention(convention::C);
    body.remove_string_attribute("no_caller_saved_registers");

    let (pointer, word) = (Type::pointer(module), Type::word(module));
    let signature = Type::void(module).returned_for(&[pointer, pointer, word], false);
    let builder = Builder::new_code(handler);
    let parameters = handler.parameters();
    let error_code = parameters
        .get(1)
        .map_or(builder.word(0), |&code| builder.widen(code));
    let guard = Function::declare(module, GUARD, signature);
    builder.call(
        guard,
        &[
            *parameters
                .first()
                .expect("LLVM wants a handler to take its frame"),
            body.value(),
            error_code,
        ],
    );
    builder.return_nothing();
    Some(body)
}

fn swaps_gs(function: Function<'_>, depth: u32) -> bool {
    let mut calls = function.instructions().into_iter().filter_map(Call::of);
    calls.any(|call| match call.callee() {
        Some(callee) => depth > 0 && swaps_gs(callee, depth - 1),
        None => call
            .assembly()
            .is_some_and(|code| code.to_lowercase().contains("swapgs")),
    })
}
