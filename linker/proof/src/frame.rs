//! All that the later steps need to know about one function.

use std::ops::Range;

use crate::place::Place;
use crate::state::Cover;

/// A moment at which a function has the stack in use down to `place`.
#[derive(Clone, Copy, Debug)]
pub struct Use {
    /// The instruction.
    pub address: u64,
    /// For a call or a tail call, where the callee's return address lies.
    pub place: Place,
    /// What the function's check has established by then, if it has passed one.
    pub cover: Option<Cover>,
    /// What goes on from there.
    pub callee: Callee,
    /// Whether it is in a loop.
    pub repeats: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Callee {
    None,
    Direct(u64),
    /// Any function whose address is taken.
    Pointer,
    Unbounded(Cause),
}

impl Callee {
    pub fn direct(self) -> Option<u64> {
        match self {
            Self::Direct(target) => Some(target),
            _ => None,
        }
    }
}

/// Why some code has no bound.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Recursion,
    Dynamic,
    Foreign,
    Unbalanced,
    Undecodable,
}

impl Cause {
    pub fn describe(self) -> &'static str {
        match self {
            Self::Recursion => "recurses",
            Self::Dynamic => "lowers the stack pointer by an amount that it does not check",
            Self::Foreign => "runs on a stack pointer that the proof cannot follow",
            Self::Unbalanced => "returns with the stack pointer moved",
            Self::Undecodable => "runs bytes that are not known code",
        }
    }
}

/// The parts of a split-stack prologue, by address.
#[derive(Clone, Copy, Debug)]
pub struct Prologue {
    pub compare: u64,
    /// What the comparison establishes, as in [`Cover`].
    pub bytes: i64,
}

/// The call to `__morestack` in a prologue.
#[derive(Clone, Copy, Debug)]
pub struct Split {
    pub call: u64,
    /// The bytes of stack arguments that it copies.
    pub arguments: Option<u64>,
}

/// An inline check of an alloca.
#[derive(Clone, Copy, Debug)]
pub struct Alloca {
    pub compare: u64,
    /// Whether a size that wraps around the address space would pass.
    pub wraps: bool,
}

#[derive(Debug, Default)]
pub struct Frame {
    pub entry: u64,
    pub uses: Vec<Use>,
    pub prologue: Option<Prologue>,
    pub split: Option<Split>,
    pub allocas: Vec<Alloca>,
    /// Straight runs of code that end in a jump to another frame, unknown to the runtime.
    pub long_jumps: Vec<Range<u64>>,
    /// An instruction that goes on in another context, without a note to say so.
    pub foreign_exit: Option<u64>,
    /// The calls and returns that come next after a call of `stacklet_switch_to`.
    pub after_switch: Vec<u64>,
    /// Where a variadic function takes something else for the address of its stack arguments.
    pub lost_arguments: Option<u64>,
    /// A return that `__morestack` cannot stand in for.
    pub odd_return: Option<u64>,
    /// How many bytes of stack arguments it reads. `u64::MAX` if it takes their address.
    pub arguments: u64,
    /// Whether it reads what its caller left in `r10`, as a nested function does.
    pub static_chain: bool,
    /// The callees that may get `r10` as its caller left it.
    pub hands_on_r10: Vec<u64>,
    /// Whether it counts on a callee to keep `r10` or `r11`, as after gcc's `-fipa-ra`.
    pub keeps_scratch: bool,
}

impl Frame {
    /// Whether it may leave the thread on a stack that the runtime does not know.
    pub fn switches_stacks(&self) -> bool {
        self.has_coroutines() || !self.long_jumps.is_empty()
    }

    /// Whether it does so other than by a long jump.
    pub fn has_coroutines(&self) -> bool {
        let is_foreign = |used: &Use| used.callee == Callee::Unbounded(Cause::Foreign);
        self.foreign_exit.is_some() || self.uses.iter().any(is_foreign)
    }

    /// Adds the calls that may be written into the body at run time, wherever it may be by then.
    pub fn allow_for_patches(&mut self, patched: Option<u64>) {
        let callees = patched
            .map(Callee::Direct)
            .into_iter()
            .chain([Callee::Pointer]);
        let in_body = |used: &&Use| used.cover.is_some() == self.prologue.is_some();
        let body: Vec<Use> = self.uses.iter().filter(in_body).copied().collect();
        for callee in callees {
            self.uses.extend(body.iter().map(|used| {
                let return_address = if used.callee == Callee::None { -8 } else { 0 };
                Use {
                    place: used.place.offset(return_address),
                    callee,
                    ..*used
                }
            }));
        }
    }

    /// Adds what was found in another block of the same function.
    pub fn absorb(&mut self, block: Self) {
        self.uses.extend(block.uses);
        self.prologue = self.prologue.or(block.prologue);
        self.split = self.split.or(block.split);
        self.allocas.extend(block.allocas);
        self.long_jumps.extend(block.long_jumps);
        self.foreign_exit = self.foreign_exit.or(block.foreign_exit);
        self.after_switch.extend(block.after_switch);
        self.lost_arguments = self.lost_arguments.or(block.lost_arguments);
        self.odd_return = self.odd_return.or(block.odd_return);
        self.arguments = self.arguments.max(block.arguments);
        self.static_chain |= block.static_chain;
        self.hands_on_r10.extend(block.hands_on_r10);
        self.keeps_scratch |= block.keeps_scratch;
    }
}
