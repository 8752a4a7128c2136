//! Indirect jumps: through tables, to labels, to other functions and to other frames.

use std::collections::BTreeSet;

use iced_x86::Instruction;

use super::{Flow, key};
use crate::frame::{Callee, Cause};
use crate::place::{Origin, Place};
use crate::state::{State, Value};

impl Flow<'_> {
    pub(super) fn jump_indirectly(&mut self, instruction: &Instruction, state: &mut State) {
        let code = self.code;
        if let Origin::Foreign(_) = state.sp.origin {
            return self.jump_away(instruction, state);
        }
        let table = match self.step(instruction, state).operand(0) {
            Value::InTable(table) | Value::FromTable(table) => code.pointers.tables.get(&table),
            _ => None,
        };
        let entries = table.map_or(&[][..], Vec::as_slice);
        let labels = entries
            .iter()
            .filter(|to| code.pointers.labels.contains(to));
        let labels: BTreeSet<_> = labels
            .filter(|&&to| code.same_function(self.entry, to))
            .collect();
        for &&label in &labels {
            self.in_tables.insert(label);
            if !self.go_to_if_live(label, state) && !self.compiled {
                self.go_to(label, state);
            }
        }
        let only_labels = !labels.is_empty() && entries.iter().all(|to| labels.contains(to));
        let may_leave = if state.sp.most >= 0 {
            !only_labels
        } else {
            labels.is_empty() && code.labels_of(self.entry).is_empty()
        };
        // The jumps of `__fnptr_morestack` go to the function that `jump` has accounted for.
        if may_leave && Some(self.entry) != code.image.runtime.fnptr {
            self.end(instruction, state, Callee::Pointer);
        }
        // The labels of another function, into whose middle this one has jumped, are not followed.
        let elsewhere = !code.same_function(self.entry, instruction.ip());
        if elsewhere && !code.labels_of(instruction.ip()).is_empty() {
            self.end(instruction, state, Callee::Unbounded(Cause::Undecodable));
        }
        self.jumps
            .insert(instruction.ip(), (self.pending(state), !labels.is_empty()));
    }

    /// Follows the paths that were put off, the surest first, until one of them gives more work.
    pub(super) fn follow_pending(&mut self, labels: &[u64]) {
        let mut jumps = std::mem::take(&mut self.jumps);
        // With a frame in place, a jump through no known table may go to any other label.
        let loose: Vec<_> = labels
            .iter()
            .filter(|to| !self.in_tables.contains(to))
            .copied()
            .collect();
        for (jump, followed) in jumps.values_mut() {
            if !std::mem::replace(followed, true) && jump.state.sp != Place::ENTRY {
                self.current = jump.from;
                for &label in &loose {
                    self.go_to(label, &jump.state);
                }
            }
        }
        if let Some(saved) = self.saved.take() {
            self.current = saved.from;
            for &label in &loose {
                self.go_to_if_live(label, &saved.state);
            }
            self.saved = Some(saved);
        }
        while self.queue.is_empty() && self.follow_a_return() {}
        // Compilers give a label one frame layout, so any jump will do for those that are left.
        let sources = jumps.values().map(|(jump, _)| jump);
        if self.queue.is_empty()
            && let Some(source) = sources.min_by_key(|source| source.state.sp == Place::ENTRY)
            && let Some(&label) = loose
                .iter()
                .find(|&&label| !self.blocks.contains_key(&key(label, &source.state)))
        {
            self.current = source.from;
            self.go_to(label, &source.state);
        }
        self.jumps = jumps;
    }
}
