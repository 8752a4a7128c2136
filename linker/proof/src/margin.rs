//! What may come on top of any chain, and so must be left free under every one.

use crate::cost::{Cost, Costs};
use crate::frame::Callee;
use crate::program::Program;

/// What the CPU pushes: five words, an error code, and one more to align the stack to 16.
pub const INTERRUPT_FRAME: i64 = 56;
/// The most that a handler may add to every segment. This holds a stub that saves AVX-512 state.
pub const LARGEST_TRAP: i64 = 4096;
/// The most by which a trampoline may be deeper than a call through a pointer.
pub const LARGEST_EXCESS: i64 = 64;

#[derive(Clone, Copy, Default)]
pub struct Margin {
    /// The deepest handler that runs on whatever stack it finds, and its bytes with the CPU's frame.
    /// An image does not show which gates have an IST stack, so that is every handler without a record.
    pub trap: Option<(u64, i64)>,
    /// Trampolines have no thunk, and so need this much more if one is called through a pointer after all.
    excess: i64,
}

impl Margin {
    /// What is too deep for a margin is left out, and refused.
    pub fn new(program: &Program<'_>, costs: &Costs<'_>) -> Self {
        let handlers = program.code.entries.handlers.iter();
        let traps = handlers.filter_map(|&handler| Some((handler, trap(program, costs, handler)?)));
        let traps = traps.filter(|(_, cost)| !cost.exceeds(LARGEST_TRAP));
        let excesses = program
            .trampolines
            .iter()
            .map(|&entry| excess(costs, entry));
        let excesses = excesses.filter(|cost| !cost.exceeds(LARGEST_EXCESS));
        Self {
            trap: traps
                .map(|(handler, cost)| (handler, cost.bytes))
                .max_by_key(|trap| trap.1),
            excess: excesses.fold(0, |most, cost| cost.bytes.max(most)),
        }
    }

    pub fn bytes(self) -> i64 {
        self.trap_bytes() + self.excess
    }

    pub fn trap_bytes(self) -> i64 {
        self.trap.map_or(0, |(_, bytes)| bytes)
    }
}

/// What a handler uses of the stack that it interrupts, unless it has its own.
pub fn trap(program: &Program<'_>, costs: &Costs<'_>, handler: u64) -> Option<Cost> {
    let has_own_stack = program.image().entries.contains_key(&handler);
    (!has_own_stack).then(|| costs.of(Callee::Direct(handler)).plus(INTERRUPT_FRAME))
}

pub fn excess(costs: &Costs<'_>, trampoline: u64) -> Cost {
    let pointer = costs.of(Callee::Pointer).bytes;
    costs
        .of(Callee::Direct(trampoline))
        .plus(pointer.saturating_neg())
}
