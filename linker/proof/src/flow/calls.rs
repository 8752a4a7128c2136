//! Calls and returns, those of `__morestack` among them.

use std::collections::BTreeSet;

use iced_x86::{ConditionCode, Instruction, Mnemonic, Register};

use super::{Flow, Key, LARGE_FRAME, Pending, key};
use crate::frame::{Callee, Cause, Split};
use crate::place::{Origin, Place};
use crate::state::{Cover, State, Value};

impl Flow<'_> {
    pub(super) fn call(&mut self, instruction: &Instruction, state: &mut State, end: u64) -> bool {
        let code = self.code;
        let runtime = &code.image.runtime;
        let target = match self.step(instruction, state).operand(0) {
            _ if instruction.is_call_near() => {
                Some(instruction.near_branch_target()).filter(|&to| !code.is_retpoline(to))
            }
            // Any other target has had its address taken, and so is covered as a pointer.
            Value::Constant(target) if runtime.text.contains(&target) => Some(target),
            _ => None,
        };
        let callee = match target {
            Some(target) if code.image.is_missing(target) => Callee::None,
            _ => target.map_or(Callee::Pointer, Callee::Direct),
        };
        // An unreachable block is empty, and seems to run into whatever follows: here, the slow path.
        if target.is_some_and(|target| runtime.splits(target)) && self.compiled && state.sp.most < 0
        {
            return false;
        }
        let place = state.sp.offset(-8);
        self.step(instruction, state).record(place, callee);
        if let Some(target) = target.filter(|&target| runtime.splits(target)) {
            self.split(instruction, state, target);
            return false;
        }
        if target.is_some() && target == runtime.is_own_stack {
            // It keeps all registers. Only the path on the thread's own stack is ours to prove.
            let branch = code.image.instruction(instruction.next_ip());
            if branch.condition_code() != ConditionCode::e || !branch.is_jcc_near() {
                return true;
            }
            state.flags = None;
            self.go_to(branch.near_branch_target(), state);
            return false;
        }
        state.clobber();
        self.watch_switch(instruction, state, callee);
        self.unwind_from(instruction, state);
        if target.is_some_and(|target| !code.sweep.returns(&code.image, target)) {
            return false;
        }
        // The callee may still never return, and then what follows belongs to another path.
        let mut next = instruction.next_ip();
        while next < end && !code.starts_block(next) {
            match code.image.bytes(next) {
                [0x90 | 0x66 | 0x0f, ..] => {}
                _ => return true,
            }
            let padding = code.image.instruction(next);
            if padding.mnemonic() != Mnemonic::Nop {
                return true;
            }
            next = padding.next_ip();
        }
        if next < end {
            self.returns
                .insert((next, instruction.ip()), self.pending(state));
        }
        false
    }

    /// Notes the call that follows one of `stacklet_switch_to` in checked code. It must be the
    /// kernel's own switch, and cannot have a check, since the limit is already the next thread's.
    pub(super) fn watch_switch(&mut self, call: &Instruction, state: &mut State, callee: Callee) {
        if state.is_switching {
            self.frame.after_switch.push(call.ip());
        }
        let switch_to = self.code.image.runtime.switch_to.map(Callee::Direct);
        state.is_switching = state.cover.is_some() && Some(callee) == switch_to;
    }

    /// Goes on at the landing pad of a call, if it has one. The unwinder restores what the callee
    /// would have kept, and gets there through `__stacklet_resume`, which runs below this frame.
    fn unwind_from(&mut self, call: &Instruction, state: &State) {
        let Some((pad, pushed)) = self.code.pads.of_return(call.next_ip()) else {
            return;
        };
        let mut landed = state.clone();
        landed.sp = state.sp.offset(pushed);
        if let Some(resume) = self.code.image.runtime.resume {
            let first = self.code.image.instruction(pad);
            self.end(&first, &mut landed, Callee::Direct(resume));
        }
        self.go_to(pad, &landed);
    }

    /// Goes on where `__morestack` or one of its family calls the body.
    fn split(&mut self, instruction: &Instruction, state: &mut State, target: u64) {
        let image = &self.code.image;
        if state.sp != Place::ENTRY || !image.bytes(instruction.next_ip()).starts_with(&[0xc3]) {
            return self.end(instruction, state, Callee::Unbounded(Cause::Unbalanced));
        }
        let constant = |register| match state.get(register) {
            Value::Constant(n) => Some(n),
            _ => None,
        };
        let (mut frame, mut arguments) = (constant(Register::R10), constant(Register::R11));
        if Some(target) == image.runtime.large_model {
            (frame, arguments) = (frame.map(|n| n & 0xffff_ffff), frame.map(|n| n >> 32));
        }
        let after_ret = instruction.next_ip() + 1;
        let named_body = match image.runtime.takes_body(target) {
            true if arguments.is_none() => {
                return self.end(instruction, state, Callee::Unbounded(Cause::Undecodable));
            }
            true => arguments.replace(0),
            false if Some(target) == image.runtime.plain => {
                arguments = Some(0);
                None
            }
            false => None,
        };
        let large = Some(target) == image.runtime.non_split;
        let bytes = frame
            .map(|bytes| bytes as i64)
            .filter(|&bytes| large || bytes >= LARGE_FRAME);
        if state.cover.is_none() {
            self.frame.split = Some(Split {
                call: instruction.ip(),
                arguments,
            });
        }
        let cover = Cover {
            bytes: bytes.unwrap_or(0),
            large,
        };
        let mut covered = State::entry(Some(cover));
        match named_body {
            Some(body) => self.jump(instruction, &mut covered, body),
            None => self.go_to(after_ret, &covered),
        }
        // A wish may be refused.
        if Some(target) == image.runtime.wish {
            self.go_to(after_ret, &State::entry(state.cover));
        }
    }

    pub(super) fn leave(&mut self, instruction: &Instruction, state: &mut State) {
        let address = instruction.ip();
        if self.code.image.runtime.text.contains(&address) {
            return;
        }
        if self.return_far(instruction, state) {
            return;
        }
        if state.is_switching {
            self.frame.after_switch.push(address);
        }
        if state.cover.is_some() && instruction.stack_pointer_increment() != 8 {
            self.frame.odd_return = Some(address);
        }
        let sp = state.sp;
        let balanced = sp.most >= 0 && sp.least.is_some_and(|least| least <= 0);
        match sp.origin {
            Origin::Foreign(_) => self.switch_away(instruction, sp.offset(8)),
            _ if instruction.mnemonic() == Mnemonic::Iretq => {}
            // A new thread's first frame is made by hand, and so is popped without having been pushed.
            _ if state.has_switched || (self.code.image.runtime.is_port && sp.least > Some(0)) => {
                self.frame.foreign_exit.get_or_insert(address);
            }
            Origin::Entry if !balanced && instruction.mnemonic() == Mnemonic::Ret => {
                self.end(instruction, state, Callee::Unbounded(Cause::Unbalanced));
            }
            _ => {}
        }
    }

    /// Follows one return from a call, unless it is plain that the callee never returns there.
    pub(super) fn follow_a_return(&mut self) -> bool {
        let reached = |(&site, path): (&(u64, u64), &Pending)| {
            self.blocks
                .contains_key(&key(site.0, &path.state))
                .then_some(site)
        };
        let site = self.returns.iter().find_map(reached);
        let site = site.or_else(|| self.returns.keys().next().copied());
        let Some(((address, _), path)) = site.and_then(|site| self.returns.remove_entry(&site))
        else {
            return false;
        };
        self.current = path.from;
        // Assembly may have a loop that grows the stack.
        let target = key(address, &path.state);
        if !self.go_to_if_live(address, &path.state)
            && !self.compiled
            && self.leads_to(target, path.from)
        {
            self.go_to(address, &path.state);
        }
        true
    }

    fn leads_to(&self, from: Key, to: Key) -> bool {
        let (mut seen, mut stack) = (BTreeSet::from([from]), vec![from]);
        while let Some(key) = stack.pop() {
            let successors = self
                .blocks
                .get(&key)
                .into_iter()
                .flat_map(|block| &block.successors);
            let successors = successors.map(|&(next, _)| next);
            stack.extend(successors.filter(|&next| seen.insert(next)));
        }
        seen.contains(&to)
    }
}
