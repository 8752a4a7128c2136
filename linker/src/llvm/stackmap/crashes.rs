//! Steers LLVM 22 around two crashes in its code for patch points. Neither cure emits an instruction.

use crate::llvm::ir::{Builder, Call, Function, Module, Value};

/// The pass `always-inline` must follow.
pub(super) fn avoid<'m>(module: &'m Module, patch_points: &[Call<'m>]) {
    let end_block = define_end_block(module);
    for call in patch_points {
        // An invoke ends its block already.
        if let Some(builder) = call.value().next().map(Builder::before) {
            hide_result(&builder, call.value());
            builder.call(end_block, &[]);
        }
    }
}

/// Debug information puts a variable that holds a patch point's result in a register that DWARF has
/// no number for. So the variable gets a copy.
fn hide_result<'m>(builder: &Builder<'m>, call: Value<'m>) {
    if let Some(copy) = builder.opaque_copy(call) {
        // SAFETY: the copy has the call's type, and comes right after it.
        unsafe {
            call.replace_uses_with(copy);
            copy.set_operand(0, call);
        }
    }
}

/// A later call or floating-point operation in a patch point's block makes a control register a
/// live-out, which a record cannot hold. So the block must end. LLVM's C interface cannot split
/// one, and plain branches are merged again, but inlining an `asm goto` does it. This defines
///
/// ```text
/// void end_block(void) { asm goto("" :::: next); next:; }
/// ```
fn define_end_block(module: &Module) -> Function<'_> {
    let function = Function::add_local(module, "stacklet.end_block");
    function.add_attribute("alwaysinline", 0);
    let builder = Builder::new_code(function);
    builder.jump_opaquely(function);
    builder.return_nothing();
    function
}
