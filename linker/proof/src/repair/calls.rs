//! Repairs of the ways into unchecked code: direct calls, and pointers.

use std::collections::HashSet;

use iced_x86::Instruction;

use super::patch::is_far_reaching;
use super::thunks::{Arguments, Entrance};
use super::{MODEST_BYTES, Plan, immediate};
use crate::flow::LARGE_FRAME;
use crate::frame::{Callee, Frame, Use};
use crate::program::Program;

/// Stack arguments of up to so many bytes are copied without asking what the callee reads.
const FEW_ARGUMENTS: u64 = 256;

impl Plan<'_> {
    /// Sends a direct call through a thunk. Says whether that could be done.
    pub(super) fn guard_call(&mut self, caller: &Frame, used: &Use) -> bool {
        let Some((branch, function)) = redirectable(self.program, used) else {
            return false;
        };
        // The arguments lie in the caller's frame, or for a tail call among its own.
        let passed = if branch.is_call_near() {
            Some(used.place.most.saturating_add(8).saturating_neg().max(0) as u64)
        } else {
            caller.split.and_then(|split| split.arguments)
        };
        let read = self
            .arguments_read(function, 4)
            .map(|read| read.max(FEW_ARGUMENTS));
        let thunk = self.entrance(function, passed.into_iter().chain(read).min());
        thunk
            .map(|thunk| self.patches.redirect(&branch, thunk))
            .is_some()
    }

    /// Sends all pointers to `function` through one thunk, unless it is as cheap as the thunk.
    pub(super) fn guard_pointers(&mut self, function: u64) -> Option<()> {
        let runtime = &self.program.image().runtime;
        let cost = self.costs.of(Callee::Direct(function));
        if !cost.exceeds(self.check_cost) || runtime.text.contains(&function) {
            return None;
        }
        let arguments = self.arguments_read(function, 4);
        let ordinary = cost.unbounded.is_some()
            && cost.bytes <= MODEST_BYTES
            && arguments.is_none_or(|bytes| bytes <= FEW_ARGUMENTS)
            && !self.needs_static_chain(function);
        let thunk = match runtime.fnptr.filter(|_| ordinary) {
            Some(fnptr) => self.thunks.large_entrance(function, fnptr),
            None => self.entrance(function, arguments)?,
        };
        for &site in self.program.code.pointers.functions.get(&function)? {
            self.patches.point(site, thunk);
        }
        Some(())
    }

    fn entrance(&mut self, function: u64, arguments: Option<u64>) -> Option<u64> {
        let runtime = &self.program.image().runtime;
        let cost = self.costs.of(Callee::Direct(function));
        let (bytes, non_split) = match cost.unbounded {
            Some(_) => (cost.bytes, Some(runtime.non_split?)),
            None => ((cost.bytes - self.check_cost).max(LARGE_FRAME), None),
        };
        let entrance = Entrance {
            function,
            bytes: immediate(bytes)?,
            non_split,
            arguments: match arguments {
                Some(bytes) => Arguments::Bytes(immediate(bytes.try_into().ok()?)? as u32),
                None => Arguments::Setting(runtime.argument_bytes?),
            },
            static_chain: self.needs_static_chain(function),
        };
        Some(
            *self
                .entrances
                .entry(entrance)
                .or_insert_with(|| self.thunks.entrance(entrance)),
        )
    }

    /// Whether a function reads `r10` as its caller left it, or has a callee do so.
    fn needs_static_chain(&self, function: u64) -> bool {
        let runtime = &self.program.image().runtime;
        let (mut seen, mut stack) = (HashSet::from([function]), vec![function]);
        while let Some(frame) = stack.pop().and_then(|entry| self.program.frame(entry)) {
            if frame.static_chain {
                return true;
            }
            let callees = frame
                .hands_on_r10
                .iter()
                .filter(|callee| !runtime.text.contains(callee));
            stack.extend(callees.filter(|&&callee| seen.insert(callee)));
        }
        false
    }

    /// How many bytes of stack arguments a function reads, with up to `hops` of its tail callees.
    fn arguments_read(&self, function: u64, hops: u32) -> Option<u64> {
        let frame = self.program.frame(function)?;
        if let Some(split) = frame.split {
            return split.arguments;
        }
        let own = Some(frame.arguments).filter(|&bytes| bytes != u64::MAX)?;
        let mut tail_calls = frame.uses.iter().filter(|used| used.place.most >= 0);
        tail_calls.try_fold(own, |bytes, used| match used.callee {
            Callee::None => Some(bytes),
            Callee::Direct(next) => {
                Some(bytes.max(self.arguments_read(next, hops.checked_sub(1)?)?))
            }
            Callee::Pointer | Callee::Unbounded(_) => None,
        })
    }
}

/// The call or jump of a use, and its callee, if a thunk may come between them.
pub fn redirectable(program: &Program<'_>, used: &Use) -> Option<(Instruction, u64)> {
    let image = program.image();
    let Callee::Direct(callee) = used.callee else {
        return None;
    };
    let branch = image.instruction(used.address);
    let is_ours = !image.runtime.text.contains(&callee)
        && !image.runtime.thunks.contains(&used.address)
        && !program.after_switch.contains(&used.address);
    (is_ours && is_far_reaching(&branch) && branch.near_branch_target() == callee)
        .then_some((branch, callee))
}
