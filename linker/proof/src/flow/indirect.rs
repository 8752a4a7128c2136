//! Indirect jumps: through tables, to labels, to other functions and to other frames.

use std::collections::BTreeSet;

use iced_x86::Instruction;

use super::{Flow, key};
use crate::frame::{Callee, Cause, Use};
use crate::place::{Origin, Place};
use crate::state::{State, Value};

impl Flow<'_> {
    pub(super) fn jump_indirectly(&mut self, instruction: &Instruction, state: &mut State) {
        let code = self.code;
        let in_runtime = code.image.runtime.text.contains(&instruction.ip());
        if let Origin::Foreign(_) = state.sp.origin {
            // Code that pops from the other stack is a context switch, and sees to the limit itself.
            if state.sp.exact() == Some(0) && !in_runtime {
                self.frame
                    .long_jumps
                    .push(self.current.0..instruction.next_ip());
            } else {
                self.frame.foreign_exit = Some(instruction.ip());
            }
            return;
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

    /// Notes that the stack pointer is stored in this state, so that a long jump may restore it.
    pub(super) fn save(&mut self, state: &State) {
        // The runtime saves its stack pointer and names its labels for other ends.
        if state.sp.origin != Origin::Entry || self.code.image.runtime.text.contains(&self.entry) {
            return;
        }
        let mut new = self.pending(state);
        new.state.clobber();
        new.state.close_request();
        match &mut self.saved {
            Some(old) if old.state.sp.most == state.sp.most => {
                // The code at the landing reads only the slots that were set on the way there.
                old.state.defer_to(&new.state);
                new.state.defer_to(&old.state);
                old.state.join(&new.state);
            }
            // Of two frames, the deeper has the arguments of some call pushed.
            Some(old) if old.state.sp.most > state.sp.most && old.state.sp != Place::ENTRY => {}
            old => *old = Some(new),
        }
    }

    /// What a long jump into this function uses, if it has saved a place to land.
    pub(super) fn landing(&self, labels: &[u64]) -> Option<Use> {
        let saved = self.saved.as_ref()?;
        let place = saved.state.sp;
        let lands = labels.iter().any(|label| !self.in_tables.contains(label));
        let callee = Callee::Direct(self.code.image.runtime.resume.filter(|_| lands)?);
        Some(Use {
            address: saved.from.0,
            place,
            cover: saved.state.cover,
            callee,
            repeats: false,
        })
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
