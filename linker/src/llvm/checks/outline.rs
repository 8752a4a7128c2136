//! Moves the code of a function that LLVM cannot check into one that it can.

use crate::llvm::ir::{Builder, Function, Type, Value};

/// Moves the code of `function` to a new one, which has `extra` parameters at the end, no static
/// chain and no `...`. `function` is left empty.
pub fn move_body<'m>(function: Function<'m>, extra: &[Type<'m>]) -> Function<'m> {
    let body = function.sibling("body", extra, false);
    for index in 0..function.parameters().len() {
        body.remove_parameter_attribute(index, "nest");
        // The caller's copy of such an argument serves the body too.
        body.remove_parameter_attribute(index, "byval");
    }
    body.take_code_of(function);
    for protector in ["ssp", "sspstrong", "sspreq"] {
        function.remove_attribute(protector);
    }
    body
}

/// Ends the function under construction with a call to `body`.
pub fn return_result_of<'m>(builder: &Builder<'m>, body: Function<'m>, arguments: &[Value<'m>]) {
    builder.return_value(builder.call(body, arguments));
}

/// Leaves `function` only a call to its former code, and returns the function that has that now.
pub fn forward_to_body(function: Function<'_>) -> Function<'_> {
    let body = move_body(function, &[]);
    return_result_of(&Builder::new_code(function), body, &function.parameters());
    body
}
