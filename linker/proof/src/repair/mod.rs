//! Decides what to patch, so that every chain fits a small reserve.
//!
//! | What does not fit | Repair |
//! |---|---|
//! | A function's own frame | its check asks for more |
//! | A direct call to unchecked code | it goes through a thunk that checks |
//! | Unchecked code whose address is taken | every pointer to it leads to one such thunk |
//! | An alloca, with what is pushed after it | its comparison moves to a thunk that is stricter |
//! | A long jump | it ends in `__stacklet_resume` |
//! | A coroutine's stack in a local array | its function runs on a guarded segment |
//! | A handler's call of checked code | it goes through `__stacklet_guard` |
//!
//! A second step then makes the safe image faster: `elide`, `quick` and `hoist`.

mod adopt;
mod allocas;
mod assembler;
mod calls;
mod checks;
mod elide;
mod gs;
mod guards;
mod hoist;
mod hosted;
mod local_stacks;
mod patch;
mod quick;
mod thunks;

use std::collections::{HashMap, HashSet};

pub use self::adopt::adopt;
use self::calls::redirectable;
use self::patch::Patches;
use self::thunks::{Entrance, Thunks};
use crate::cost::{Cost, Costs};
use crate::flow::LARGE_FRAME;
use crate::frame::{Callee, Frame, Use};
use crate::margin::Margin;
use crate::place::Origin;
use crate::program::Program;
use crate::{Error, Options, verdict};

/// The largest reserve with which a parked thread fits 1,024 bytes. Deeper chains get checks.
const RESERVE_CAP: i64 = 352;
/// The most by which a check is raised to spare a call its thunk, and that the large stack is
/// expected to hold besides what has no bound.
const MODEST_BYTES: i64 = 1024;

pub fn repair(file: &mut [u8], options: &Options) -> Result<(), Error> {
    hosted::restore_calls(file)?;
    gs::move_tcb(file)?;
    let mut program = Program::analyse(file)?;
    // A later step may find too little room for thunks, and the file must then be unchanged.
    let mut repaired = file.to_vec();
    let with_local_stacks;
    if let Some(patches) = local_stacks::keep_in_one_piece(&program) {
        patches.locate(program.image())?.apply(&mut repaired);
        with_local_stacks = repaired.clone();
        program = Program::analyse(&with_local_stacks)?;
    }
    let plan = Plan::new(&program);
    let has_foreign_stacks = plan.has_foreign_stacks;
    let (patches, thunk_bytes) = plan.make()?;
    patches.locate(program.image())?.apply(&mut repaired);

    let program = Program::analyse(&repaired)?;
    let costs = Costs::new(&program);
    // A chain that could not be repaired must not pass for a reason to enlarge every segment.
    let cap = reserve_cap(check_cost(&program));
    let needed = verdict::reserve_needed(&program, &costs).min(cap);
    // A handler may start on an empty first segment, and be interrupted in turn.
    let margin = Margin::new(&program, &costs);
    let for_chains = (needed.max(margin.trap_bytes()) as u64).next_multiple_of(8);
    let reserve = for_chains + (margin.bytes() as u64).next_multiple_of(8);
    let mut patches = Patches::default();
    patches.write(program.image().runtime.reserve, &reserve.to_le_bytes());
    let mut thunks = Thunks::new(program.image(), thunk_bytes);
    let mut skipped = HashSet::new();
    if options.elide_checks {
        skipped = elide::elide_checks(&program, &costs, for_chains as i64, &mut patches);
    }
    // Only `__morestack` itself looks out for foreign stacks. Its other entries save that time.
    if !has_foreign_stacks {
        quick::rewrite_slow_paths(&program, &mut patches);
        if options.elide_checks {
            hoist::hoist_checks(&program, &skipped, &mut thunks, &mut patches);
        }
    }
    thunks.finish(&mut patches)?;
    patches.locate(program.image())?.apply(&mut repaired);
    file.copy_from_slice(&repaired);
    Ok(())
}

/// The cost of a call to checked code or to a thunk.
fn check_cost(program: &Program<'_>) -> i64 {
    let runtime = &program.image().runtime;
    let costs = Costs::assuming(program, |_, used| {
        (used.callee == Callee::Pointer).then_some(0)
    });
    let called = [
        Some(runtime.morestack),
        runtime.large_model,
        runtime.non_split,
        runtime.quick,
        runtime.wish,
    ];
    let called = called.into_iter().flatten().map(|entry| (entry, 8));
    let entries = called.chain(runtime.fnptr.map(|entry| (entry, 0)));
    let costs = entries.map(|(entry, pushed)| costs.of(Callee::Direct(entry)).plus(pushed).bytes);
    costs.max().unwrap_or(0).min(MODEST_BYTES)
}

/// The reserve must at least hold the largest frame that compilers check by `rsp` alone.
fn reserve_cap(check_cost: i64) -> i64 {
    RESERVE_CAP.max(LARGE_FRAME + check_cost)
}

struct Plan<'a> {
    program: &'a Program<'a>,
    /// The costs as they will be once all is repaired.
    costs: Costs<'a>,
    check_cost: i64,
    pointer_cost: i64,
    cap: i64,
    /// The calls from redirectable functions that get thunks, so that those can recurse.
    redirected_calls: Vec<(&'a Frame, &'a Use)>,
    thunks: Thunks<'a>,
    /// Whether the program switches stacks by itself, as a coroutine library in assembly does.
    has_foreign_stacks: bool,
    entrances: HashMap<Entrance, u64>,
    patches: Patches,
}

impl<'a> Plan<'a> {
    fn new(program: &'a Program<'a>) -> Self {
        let image = program.image();
        let check_cost = check_cost(program);
        let is_redirectable = |entry| image.function(entry).is_some_and(|f| f.redirectable);
        let between_redirectable = |frame: &Frame, used: &Use| matches!(used.callee, Callee::Direct(to) if is_redirectable(frame.entry) && is_redirectable(to));
        let costs = Costs::assuming(program, |frame, used| {
            (used.callee == Callee::Pointer || between_redirectable(frame, used))
                .then_some(check_cost)
        });
        let mut redirected_calls = Vec::new();
        for frame in program
            .frames
            .iter()
            .filter(|frame| is_redirectable(frame.entry))
        {
            let calls = frame.uses.iter().filter(|used| {
                let unbounded = costs.of(used.callee).unbounded.is_some();
                redirectable(program, used).is_some()
                    && (unbounded || between_redirectable(frame, used))
            });
            redirected_calls.extend(calls.map(|used| (frame, used)));
        }
        redirected_calls.sort_by_key(|(_, used)| used.address);
        // Pointers into the runtime stay as they are, whatever they cost.
        let kept = program
            .pointer_targets()
            .filter(|target| image.runtime.text.contains(target));
        let kept = kept.map(|target| costs.of(Callee::Direct(target)).bytes);
        let pointer_cost = kept.fold(check_cost, i64::max);
        let costs = Costs::assuming(program, |_, used| match used.callee {
            Callee::Pointer => Some(pointer_cost),
            _ => (redirected_calls.binary_search_by_key(&used.address, |(_, call)| call.address))
                .is_ok()
                .then_some(check_cost),
        });
        Self {
            program,
            costs,
            check_cost,
            pointer_cost,
            cap: reserve_cap(check_cost),
            redirected_calls,
            thunks: Thunks::new(image, 0),
            has_foreign_stacks: (program.frames.iter())
                .any(|frame| frame.switches_stacks() && !image.runtime.text.contains(&frame.entry)),
            entrances: HashMap::new(),
            patches: Patches::default(),
        }
    }

    /// The patches, and the bytes of thunks among them.
    fn make(mut self) -> Result<(Patches, u64), Error> {
        let program = self.program;
        let runtime = &program.image().runtime;
        self.guard_handlers();
        for target in program.pointer_targets() {
            self.guard_pointers(target);
        }
        for (frame, used) in std::mem::take(&mut self.redirected_calls) {
            self.guard_call(frame, used);
        }
        for frame in program
            .frames
            .iter()
            .filter(|frame| !runtime.text.contains(&frame.entry))
        {
            self.repair_function(frame);
        }

        let used = self.thunks.finish(&mut self.patches)?;
        Ok((self.patches, used))
    }

    fn repair_function(&mut self, frame: &Frame) {
        // How far below its return address the check must reach, and how far below an alloca.
        let (mut reach, mut margin) = (0, 0);
        for used in &frame.uses {
            let mut callee = match used.callee {
                Callee::Pointer => Cost::bounded(self.pointer_cost),
                callee => self.costs.of(callee),
            };
            let cover = used
                .cover
                .filter(|cover| !cover.large && used.place.origin == Origin::Entry);
            let depth = used.place.least.map(i64::saturating_neg);
            let by_check = cover
                .zip(depth)
                .map(|(cover, depth)| depth.saturating_sub(cover.bytes));
            let by_alloca = used.place.floor.map(i64::saturating_neg);
            let Some(under_limit) = by_check.max(by_alloca) else {
                continue;
            };

            // Raising a check is free where it has an immediate, and copies no arguments.
            let has_immediate = cover.is_some_and(|cover| cover.bytes >= LARGE_FRAME);
            let raise = (has_immediate && !callee.exceeds(MODEST_BYTES))
                || (frame.keeps_scratch && callee.unbounded.is_none());
            if callee.plus(under_limit).exceeds(self.cap)
                && callee.exceeds(self.check_cost)
                && !raise
                && self.guard_call(frame, used)
            {
                callee = Cost::bounded(self.check_cost);
            }
            // A repaired check leaves as much to the reserve as a compiler's check of a large frame.
            let too_deep = |own: &i64| callee.plus(*own).bytes > self.cap;
            let wanted = |own| callee.plus(own).plus(-self.check_cost).bytes;
            if let Some(depth) = depth.filter(|_| by_check.as_ref().is_some_and(too_deep)) {
                reach = wanted(depth).max(reach);
            }
            if let Some(own) = by_alloca.filter(too_deep) {
                margin = wanted(own).max(margin);
            }
        }
        if reach > 0 {
            self.raise_check(frame, reach.max(LARGE_FRAME));
        }
        let allocas = frame
            .allocas
            .iter()
            .filter(|alloca| alloca.wraps || margin > 0 || self.has_foreign_stacks);
        let mut compares: Vec<_> = allocas.map(|alloca| alloca.compare).collect();
        compares.sort_unstable();
        compares.dedup();
        for compare in compares {
            self.guard_alloca(compare, margin);
        }
        for run in &frame.long_jumps {
            self.guard_long_jump(run);
        }
    }
}

/// `bytes` in whole words, if an instruction can hold that.
fn immediate(bytes: i64) -> Option<i32> {
    i32::try_from(u64::try_from(bytes).ok()?.next_multiple_of(8)).ok()
}
