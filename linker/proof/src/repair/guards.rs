//! Repairs of handlers: their calls of checked code go through `__stacklet_guard`.

use std::collections::BTreeMap;

use super::Plan;
use super::calls::redirectable;
use crate::entries::{swaps_gs, unguarded_calls};

impl Plan<'_> {
    pub(super) fn guard_handlers(&mut self) -> Option<()> {
        let program = self.program;
        let guard = program.image().runtime.guard?;
        let handlers = program.code.entries.handlers.iter();
        let calls = handlers.flat_map(|&handler| unguarded_calls(program, handler));
        let calls = calls.filter(|call| !call.is_outside_swaps);
        let mut thunks = BTreeMap::new();
        for (branch, callee) in calls.filter_map(|call| redirectable(program, call.used)) {
            // The guard passes on registers only.
            let split = program.frame(callee).and_then(|frame| frame.split);
            if split.is_none_or(|it| it.arguments == Some(0)) && swaps_gs(program, callee).is_none()
            {
                let thunk = thunks.entry(callee);
                let thunk = thunk.or_insert_with(|| self.thunks.large_entrance(callee, guard));
                self.patches.redirect(&branch, *thunk);
            }
        }
        Some(())
    }
}
