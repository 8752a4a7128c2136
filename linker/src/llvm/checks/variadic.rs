//! Checks for variadic definitions, which LLVM refuses.
//!
//! A split cannot copy arguments of unknown size, so they must be read where the caller left them.
//! One function becomes three:
//!
//! | Symbol | Its job |
//! |---|---|
//! | `f` | gcc's prologue. It passes on in r10 where the caller's return address lies. |
//! | `f.start` | Variadic, unchecked and small. It points a `va_list` at the caller's arguments. |
//! | `f.body` | The program's code, checked by LLVM. Each `va_start` copies that `va_list`. |

use super::arguments::Arguments;
use super::{check_callers, outline};
use crate::llvm::ir::{Builder, Function, Opcode, Type, Value, convention};

const VA_LIST_BYTES: u64 = 24;
/// Where a System V `va_list` points to the stack arguments. One for Windows is only that pointer.
const OVERFLOW_AREA: u64 = 8;
/// Holds the frame of `f.start` but for the arguments that it passes on. It is also the least
/// for which a split promises room above the limit.
const START_BYTES: u64 = 256;

/// Returns the function that now has the code of `function`, if it can be given a check.
pub fn separate_body(function: Function<'_>) -> Option<Function<'_>> {
    // Only a variadic function can hand its `...` on.
    let forwards = (function.instructions().iter()).any(|call| call.must_be_tail_call());
    let is_known = [convention::C, convention::SYSTEM_V, convention::WINDOWS];
    if forwards || !is_known.contains(&function.convention()) {
        check_callers(function);
        return None;
    }

    let pointer = Type::pointer(function.module);
    let body = outline::move_body(function, &[pointer]);
    copy_at_each_va_start(body);
    if function.has_static_chain() {
        // Both r10 and rax are taken, so the prologue would have no register to work with.
        write_start(function, body, None);
        check_callers(function);
    } else {
        let start = function.sibling("start", &[pointer], true);
        let named = function.parameters().len();
        start.add_parameter_attribute(named, "nest");
        write_start(start, body, Some(start.parameters()[named]));
        write_prologue(function, start);
    }
    Some(body)
}

fn copy_at_each_va_start(body: Function<'_>) {
    let list = *body.parameters().last().expect("it has just been added");
    for call in body.instructions() {
        if call.calls("llvm.va_start") {
            Builder::before(call).pointer_intrinsic("llvm.va_copy", &[call.operand(0), list]);
            // SAFETY: the loop does not come back to it.
            unsafe { call.delete() };
        }
    }
}

/// `origin` is where the return address of the program's own call lies, if that may be elsewhere.
fn write_start<'m>(start: Function<'m>, body: Function<'m>, origin: Option<Value<'m>>) {
    let builder = Builder::new_code(start);
    let list = builder.alloca(builder.word(VA_LIST_BYTES), 8);
    builder.pointer_intrinsic("llvm.va_start", &[list]);
    let mut arguments = start.parameters();
    if let Some(origin) = origin {
        let here = builder.pointer_intrinsic("llvm.addressofreturnaddress", &[]);
        let (origin, here) = (builder.address(origin), builder.address(here));
        let distance = builder.operation(Opcode::Subtract, origin, here);
        let field = match start.convention() {
            convention::WINDOWS => list,
            _ => builder.offset(list, OVERFLOW_AREA),
        };
        let moved = builder.operation(Opcode::Add, builder.load_word(field), distance);
        builder.store(moved, field);
        arguments.pop();
    }
    arguments.push(list);
    outline::return_result_of(&builder, body, &arguments);
}

fn write_prologue<'m>(function: Function<'m>, start: Function<'m>) {
    let named = Arguments::of(function).stack_bytes();
    let frame = START_BYTES + 2 * named;
    // A Windows `va_list` walks the register arguments too, in the caller's home area.
    let home = match function.convention() {
        convention::WINDOWS => {
            "movq %rcx, 8(%rsp); movq %rdx, 16(%rsp); movq %r8, 24(%rsp); movq %r9, 32(%rsp)"
        }
        _ => "",
    };
    let code = format!(
        "{home}
         leaq -{frame}(%rsp), %r11
         cmpq %fs:0x70, %r11
         jbe 1f
         movq %rsp, %r10
         jmp ${{0:P}}
      1: movl $${frame}, %r10d
         movl $${named}, %r11d
         call __morestack
         ret
         leaq 16(%rbp), %r10
         jmp ${{0:P}}"
    );
    function.add_attribute("naked", 0);
    let builder = Builder::new_code(function);
    builder.assembly(Type::void(function.module), &code, "X", &[start.value()]);
    builder.unreachable();
}
