//! Saved stack pointers, and code that leaves on another one: a long jump, or a coroutine's switch.
//!
//! Both load `rsp` and jump. A long jump gives up the frames that it leaves, so the runtime must hear
//! of it. A switch comes back to them, and is known by having saved `rsp` just before.

use iced_x86::{Instruction, Mnemonic, OpKind};

use super::Flow;
use crate::frame::{Callee, Use};
use crate::place::{Origin, Place};
use crate::state::{State, Value};

impl Flow<'_> {
    /// Notes the state before an instruction, if that stores the stack pointer.
    pub(super) fn watch_save(&mut self, instruction: &Instruction, state: &State) {
        if !matches!(instruction.mnemonic(), Mnemonic::Mov | Mnemonic::Xchg)
            || instruction.op0_kind() != OpKind::Memory
        {
            return;
        }
        let Value::Stack(stored) = state.get(instruction.op1_register()) else {
            return;
        };
        // A routine with no frame may store what `rsp` will be once it has returned.
        let is_sp = stored == state.sp || (state.sp == Place::ENTRY && stored.exact() == Some(8));
        // The runtime saves its stack pointer and names its labels for other ends.
        let in_runtime = self.code.image.runtime.text.contains(&self.entry);
        if is_sp && state.sp.origin == Origin::Entry && !in_runtime {
            self.finish_save(0);
            self.saving = Some(self.pending(state));
        }
    }

    /// Follows a `jmp` that is made on a foreign stack.
    pub(super) fn jump_away(&mut self, jump: &Instruction, state: &State) {
        // A compiler stores `rsp` as the address of a local too, but then has no label to come back to.
        let comes_back = self.saving.as_ref().is_some_and(|saving| {
            saving.state.sp.most >= 0 || !self.code.labels_of(self.entry).is_empty()
        });
        let in_runtime = self.code.image.runtime.text.contains(&jump.ip());
        // Code that pops from the other stack is a switch in any case.
        if state.sp.exact() == Some(0) && !comes_back && !in_runtime {
            self.frame.long_jumps.push(self.current.0..jump.next_ip());
        } else {
            self.switch_away(jump, state.sp);
        }
    }

    /// Ends a path in a switch, which leaves the other stack at `sp`. The switch back is taken to be
    /// the same code, and so to pop as much from this stack.
    pub(super) fn switch_away(&mut self, exit: &Instruction, sp: Place) {
        self.frame.foreign_exit = Some(exit.ip());
        self.finish_save(sp.exact().unwrap_or(0).max(0));
    }

    /// Lets the function's labels be reached with the stack pointer that it has just stored, less
    /// the bytes that are `popped` on the way.
    pub(super) fn finish_save(&mut self, popped: i64) {
        let Some(mut new) = self.saving.take() else {
            return;
        };
        new.state.clobber();
        new.state.close_request();
        new.state.sp = new.state.sp.offset(popped);
        let most = new.state.sp.most;
        match &mut self.saved {
            Some(old) if old.state.sp.most == most => {
                // The code at the landing reads only the slots that were set on the way there.
                old.state.defer_to(&new.state);
                new.state.defer_to(&old.state);
                old.state.join(&new.state);
            }
            // Of two frames, the deeper has the arguments of some call pushed.
            Some(old) if old.state.sp.most > most && old.state.sp != Place::ENTRY => {}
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
}
