//! Gives dynamic allocas the size and alignment that LLVM's check of them ignores.

use crate::llvm::ir::{Builder, Function, Opcode, Value};

/// What the stack and the runtime's blocks are aligned to.
const ALIGNMENT: u64 = 16;
/// No budget allows 2^62 bytes. Yet that size does not wrap when it is rounded up, and it takes a
/// higher-half stack pointer below the limit even in LLVM's signed comparison.
const ABSURD_BITS: u32 = 62;

pub fn mend(function: Function<'_>) {
    for alloca in function.dynamic_allocas() {
        let (count, element) = (alloca.operand(0), alloca.allocated_type().bytes());
        let is_modest = most_bits(count) + bit_length(element) <= ABSURD_BITS;
        let padding = alloca.alignment().saturating_sub(ALIGNMENT);
        if is_modest && padding == 0 {
            continue;
        }

        let builder = Builder::before(alloca);
        let mut count = saturated(&builder, count);
        if !is_modest {
            let most = builder.word((1 << ABSURD_BITS) / element.max(1));
            count = builder.word_intrinsic("llvm.umin", &[count, most]);
        }
        let bytes = builder.operation(Opcode::Multiply, count, builder.word(element));
        let bytes = builder.operation(Opcode::Add, bytes, builder.word(padding));
        let mut start = builder.alloca(bytes, ALIGNMENT);
        if padding > 0 {
            let last =
                builder.operation(Opcode::Add, builder.address(start), builder.word(padding));
            let mask = builder.word(alloca.alignment().wrapping_neg());
            start = builder.pointer(builder.operation(Opcode::And, last, mask));
        }

        // These must name an alloca itself, and say nothing of use about a dynamic one.
        let markers = alloca.users().into_iter();
        let markers = markers.filter(|user| user.calls("llvm.lifetime"));
        // SAFETY: no handle to either is kept.
        unsafe {
            markers.for_each(|marker| marker.delete());
            alloca.replace_with(start);
        }
    }
}

/// `count` as a word, but with all bits set where the product of an array's dimensions overflows.
fn saturated<'m>(builder: &Builder<'m>, count: Value<'m>) -> Value<'m> {
    let factor = |index| saturated(builder, count.operand(index));
    let may_overflow = most_bits(count) > u64::BITS && count.type_of().bytes() == 8;
    match count.opcode() {
        Some(Opcode::Multiply) if may_overflow => {
            let scale = builder.half_word(0);
            builder.word_intrinsic("llvm.umul.fix.sat", &[factor(0), factor(1), scale])
        }
        Some(Opcode::ShiftLeft) if may_overflow => {
            builder.word_intrinsic("llvm.ushl.sat", &[factor(0), count.operand(1)])
        }
        _ => builder.widen(count),
    }
}

/// The most bits that `count` can need. It is more than its type has only for a product that the
/// program has promised will not wrap.
fn most_bits(count: Value<'_>) -> u32 {
    if let Some(constant) = count.constant() {
        return bit_length(constant);
    }
    let width = 8 * count.type_of().bytes() as u32;
    let of = |index| most_bits(count.operand(index));
    match count.opcode() {
        Some(Opcode::ZeroExtend) => 8 * count.operand(0).type_of().bytes() as u32,
        Some(Opcode::And) => count.operand(1).constant().map_or(width, bit_length),
        Some(Opcode::Multiply) if count.never_wraps() => of(0) + of(1),
        Some(Opcode::ShiftLeft) if count.never_wraps() => {
            let shift = count.operand(1).constant();
            of(0) + shift.map_or(width, |shift| shift.min(width.into()) as u32)
        }
        _ => width,
    }
}

fn bit_length(number: u64) -> u32 {
    u64::BITS - number.leading_zeros()
}
