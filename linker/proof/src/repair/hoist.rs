//! Moves splits out of loops.
//!
//! A loop whose frame lies at the end of a segment splits on every turn: the *hot split*. Once the
//! loop runs, nothing can help it, since a frame cannot move. So a function whose loop makes calls
//! *wishes*, at its entry, for the room of those calls too. It then splits once, or not at all.
//!
//! An alloca that misses its segment goes to the heap at every call, and a recursion that branches
//! crosses a boundary once for each subtree below it. Both are cured by the same wish.
//!
//! A wish is only an estimate, and the runtime may refuse it. So every check stays where it was, and
//! nothing here bears on safety.

use std::collections::{HashMap, HashSet};

use super::calls::redirectable;
use super::elide::opening_check;
use super::patch::Patches;
use super::quick::SlowPath;
use super::thunks::Thunks;
use crate::frame::{Callee, Frame, Use};
use crate::graph::components;
use crate::place::Origin;
use crate::program::Program;

// Allowances for what the code does not show.
const POINTER_BYTES: i64 = 1 << 10;
const RECURSION_BYTES: i64 = 4 << 10;
const ALLOCA_BYTES: i64 = 16 << 10;
/// A callee that reaches deeper than this is left to split by itself.
const MOST_BYTES: i64 = 32 << 10;

/// What is known of a function. Distances count from its return address.
#[derive(Clone, Copy, Default)]
struct Reach {
    /// The recursion that it is part of.
    cycle: Option<usize>,
    /// Whether it may wait for long. All that it has wished for would be held meanwhile.
    parks: bool,
    /// How far down the deepest check among its callees looks.
    checks: Option<i64>,
    /// What it wishes for when its own recursion calls it.
    own_wish: Option<i64>,
    /// What it wishes for from any other caller. It is more if the recursion branches.
    wish: Option<i64>,
}

struct Survey<'a> {
    program: &'a Program<'a>,
    skipped: &'a HashSet<u64>,
    reaches: Vec<Reach>,
}

pub fn hoist_checks(
    program: &Program<'_>,
    skipped: &HashSet<u64>,
    thunks: &mut Thunks<'_>,
    patches: &mut Patches,
) {
    let image = program.image();
    let Some(wish_entry) = image.runtime.wish else {
        return;
    };
    let survey = Survey::of(program, skipped);

    // For each function that wishes: the ways in with its wish, with its own wish, and with none.
    let mut entries = HashMap::new();
    for (index, frame) in program.frames.iter().enumerate() {
        let reach = survey.reaches[index];
        let (Some(wish), Some(guard)) = (reach.wish, opening_check(program, frame)) else {
            continue;
        };
        let own = frame.prologue.map_or(0, |prologue| prologue.bytes) as i32;
        let (wishing, plain) = thunks.wish(&guard, wish as i32, own, wish_entry);
        let from_itself = match reach.own_wish {
            Some(bytes) if bytes == wish => wishing,
            Some(bytes) => thunks.wish(&guard, bytes as i32, own, wish_entry).0,
            None => plain,
        };
        patches.displace(frame.entry..guard.compare.next_ip(), wishing);
        entries.insert(index, (wishing, from_itself, plain));
    }

    // Direct calls need not pass the jump that is now at the entry.
    for (caller, frame) in program.frames.iter().enumerate() {
        let caller = survey.reaches[caller];
        for used in &frame.uses {
            let Some((branch, target)) = redirectable(program, used) else {
                continue;
            };
            let Some((callee, &(wishing, from_itself, plain))) =
                (program.index(target)).and_then(|callee| entries.get_key_value(&callee))
            else {
                continue;
            };
            let is_wished_for = (survey.depth_of(used).zip(caller.own_wish))
                .is_some_and(|(depth, wish)| depth <= wish);
            if caller.cycle.is_some() && caller.cycle == survey.reaches[*callee].cycle {
                patches.redirect(&branch, from_itself);
            } else if !is_wished_for {
                patches.redirect(&branch, wishing);
            } else if !skipped.contains(&used.address) {
                patches.redirect(&branch, plain);
            }
        }
    }
}

impl<'a> Survey<'a> {
    fn of(program: &'a Program<'a>, skipped: &'a HashSet<u64>) -> Self {
        let reaches = vec![Reach::default(); program.frames.len()];
        let mut survey = Self {
            program,
            skipped,
            reaches,
        };
        let callees = |frame| {
            survey
                .calls(frame)
                .filter_map(|it| survey.callee(it))
                .collect()
        };
        let graph: Vec<Vec<usize>> = program.frames.iter().map(callees).collect();
        for (number, members) in components(&graph).into_iter().enumerate() {
            let recurses = members.len() > 1 || graph[members[0]].contains(&members[0]);
            survey.settle(&members, recurses.then_some(number));
        }
        survey
    }

    /// The calls that a function makes on its own stack, when all goes well. What leads to a panic
    /// runs at most once, and would make every wish as large as a panic's report.
    fn calls(&self, frame: &'a Frame) -> impl Iterator<Item = &'a Use> + use<'a> {
        let code = &self.program.code;
        frame.uses.iter().filter(move |used| match used.callee {
            _ if used.place.origin != Origin::Entry => false,
            Callee::Direct(target) => {
                code.sweep.returns(&code.image, target)
                    && !code.image.runtime.splits(target)
                    && !code.image.runtime.thunks.contains(&target)
            }
            Callee::Pointer => !code.image.runtime.text.contains(&used.address),
            Callee::None | Callee::Unbounded(_) => false,
        })
    }

    fn callee(&self, used: &Use) -> Option<usize> {
        match used.callee {
            Callee::Direct(target) => self.program.index(target),
            _ => None,
        }
    }

    /// How far below the caller's return address a call leads to a check, if it usually does.
    fn depth_of(&self, used: &Use) -> Option<i64> {
        let cold = &self.program.image().runtime.cold;
        let below = match self.callee(used) {
            None => POINTER_BYTES,
            // A search that seldom refills its cache would otherwise wish for the refill's room, and
            // split at every call from a caller that reaches it through a pointer.
            Some(callee) if cold.contains(&self.program.frames[callee].entry) => return None,
            Some(callee) => {
                let (reach, prologue) =
                    (self.reaches[callee], self.program.frames[callee].prologue);
                let own = prologue.filter(|_| !self.skipped.contains(&used.address));
                own.map(|it| it.bytes).max(reach.checks).max(reach.wish)?
            }
        };
        Some(below.saturating_sub(used.place.most)).filter(|&depth| depth <= MOST_BYTES)
    }

    /// Surveys functions that all reach each other, once those that they call are known.
    fn settle(&mut self, members: &[usize], cycle: Option<usize>) {
        let (program, runtime) = (self.program, &self.program.image().runtime);
        let (mut parks, mut branches, mut deepest) = (false, false, None);
        let mut found = Vec::new();
        for &member in members {
            let frame = &program.frames[member];
            let mut has_alloca = false;
            let (mut in_loops, mut recursive_call) = (None, None);
            parks |= [runtime.park, runtime.switch_to].contains(&Some(frame.entry));
            for used in self.calls(frame) {
                let callee = self.callee(used);
                if callee.is_some_and(|callee| members.binary_search(&callee).is_ok()) {
                    branches |=
                        used.repeats || *recursive_call.get_or_insert(used.address) != used.address;
                    continue;
                }
                let reach = callee.map_or(Reach::default(), |callee| self.reaches[callee]);
                has_alloca |= matches!(used.callee, Callee::Direct(to) if runtime.block_allocators.contains(&Some(to)));
                parks |= reach.parks;
                deepest = deepest.max(self.depth_of(used));
                in_loops = in_loops.max(self.depth_of(used).filter(|_| used.repeats));
            }
            let own = frame.prologue.map_or(0, |prologue| prologue.bytes);
            let for_allocas = has_alloca.then_some(own.saturating_add(ALLOCA_BYTES));
            deepest = deepest.max(for_allocas);
            found.push((member, in_loops.max(for_allocas)));
        }

        let own_wishes = found.iter().filter_map(|&(_, wish)| wish).max();
        let checks = match cycle {
            Some(_) => Some(
                deepest
                    .max(own_wishes)
                    .unwrap_or(0)
                    .saturating_add(RECURSION_BYTES),
            ),
            None => deepest,
        };
        for (member, own_wish) in found {
            let frame = &program.frames[member];
            let own = frame.prologue.map_or(0, |prologue| prologue.bytes);
            let can_wish = || {
                !parks
                    && SlowPath::read(program.image(), frame).is_some()
                    && opening_check(program, frame).is_some()
            };
            let sized = |wish: Option<i64>| {
                wish.map(|bytes| bytes.min(MOST_BYTES))
                    .filter(|&bytes| bytes > own && can_wish())
            };
            self.reaches[member] = Reach {
                cycle,
                parks,
                checks: checks.map(|bytes| bytes.min(MOST_BYTES)),
                own_wish: sized(own_wish),
                wish: sized(own_wish.max(checks.filter(|_| branches))),
            };
        }
    }
}
