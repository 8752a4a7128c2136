//! One pass over all code in address order, for what `flow` must know before it starts.

use std::ops::Range;

use iced_x86::{Code, FlowControl, Instruction, Mnemonic};

use crate::image::Image;

#[derive(Default)]
pub struct Sweep {
    /// The targets of all direct jumps, sorted.
    pub targets: Vec<u64>,
    /// The instructions that make an address without need of a relocation.
    pub addresses: Vec<Instruction>,
    /// For each function of the image, whether it holds any way back to its caller.
    returns: Vec<bool>,
    /// The addresses of all comparisons with the limit in named functions, sorted.
    checks: Vec<u64>,
}

impl Sweep {
    pub fn new(image: &Image<'_>) -> Self {
        let mut sweep = Self {
            returns: vec![false; image.functions.len()],
            ..Self::default()
        };
        let mut jumped_from = vec![Vec::new(); image.functions.len()];
        for (index, function) in image.functions.iter().enumerate() {
            for exit in sweep.scan(image, function.range.clone()) {
                match exit.and_then(|target| image.function_index(target)) {
                    Some(other) => jumped_from[other].push(index),
                    None => sweep.returns[index] = true,
                }
            }
        }
        let mut returning: Vec<_> = (0..jumped_from.len())
            .filter(|&f| sweep.returns[f])
            .collect();
        while let Some(function) = returning.pop() {
            for &other in &jumped_from[function] {
                if !std::mem::replace(&mut sweep.returns[other], true) {
                    returning.push(other);
                }
            }
        }
        sweep.scan(image, image.runtime.thunks.clone());
        sweep.targets.sort_unstable();
        sweep.targets.dedup();
        sweep
    }

    /// Whether a call to `target` may come back.
    pub fn returns(&self, image: &Image<'_>, target: u64) -> bool {
        image.function_index(target).is_none_or(|f| self.returns[f])
    }

    /// How many comparisons with the limit the code in `range` was compiled with.
    pub fn checks(&self, range: Range<u64>) -> usize {
        let before = |address| self.checks.partition_point(|&check| check < address);
        before(range.end) - before(range.start)
    }

    /// Notes what is in `range`, and gives its ways out: to an address, or to who knows where.
    fn scan(&mut self, image: &Image<'_>, range: Range<u64>) -> Vec<Option<u64>> {
        let thunks = image.runtime.thunks == range;
        let mut exits = Vec::new();
        let mut decoder = image.decoder(range.start);
        let mut instruction = Instruction::default();
        let (mut after_split, mut falls_out) = (false, true);
        while decoder.can_decode() && decoder.ip() < range.end {
            decoder.decode_out(&mut instruction);
            let target = instruction.near_branch_target();
            let flow = instruction.flow_control();
            match flow {
                FlowControl::UnconditionalBranch | FlowControl::ConditionalBranch => {
                    self.targets.push(target);
                    if !range.contains(&target) {
                        exits.push(Some(target));
                    }
                }
                // The `ret` of a prologue is reached only if the body returns.
                FlowControl::Return if after_split => {}
                FlowControl::Return | FlowControl::IndirectBranch => exits.push(None),
                _ => match instruction.code() {
                    Code::Lea_r64_m if instruction.is_ip_rel_memory_operand() => {
                        self.addresses.push(instruction);
                    }
                    // An instruction that was moved to a thunk has left its relocation behind.
                    Code::Mov_rm64_imm32 if thunks => self.addresses.push(instruction),
                    _ => {}
                },
            }
            // A repair leaves a jump to a thunk, and traps, where a comparison was.
            let moved_check = flow == FlowControl::UnconditionalBranch
                && image.runtime.thunks.contains(&target)
                && image.bytes(instruction.next_ip()).starts_with(&[0xcc; 4]);
            if !thunks && (moved_check || image.runtime.tcb.limit_operand(&instruction).is_some()) {
                self.checks.push(instruction.ip());
            }
            after_split = flow == FlowControl::Call && image.runtime.splits(target);
            if instruction.mnemonic() != Mnemonic::Nop {
                falls_out = matches!(flow, FlowControl::Next | FlowControl::ConditionalBranch);
            }
        }
        if falls_out {
            exits.push(None);
        }
        exits
    }
}
