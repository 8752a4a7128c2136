//! `__builtin_longjmp`, whose code loads `rbp` first and may then look for its buffer by `rbp`.

use crate::llvm::ir::{Builder, Function, Type};

/// Puts each jump's buffer in a register of its own.
pub fn pin_buffers(function: Function<'_>) {
    for jump in function.instructions() {
        if jump.calls("llvm.eh.sjlj.longjmp") {
            let (pointer, buffer) = (Type::pointer(function.module), jump.operand(0));
            let pinned = Builder::before(jump).assembly(pointer, "", "={rdi},0", &[buffer]);
            // SAFETY: the call's first operand is a pointer, and the new one comes before it.
            unsafe { jump.set_operand(0, pinned) };
        }
    }
}
