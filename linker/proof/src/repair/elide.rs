//! Lets direct calls skip checks that the reserve has made needless.
//!
//! The reserve must hold a frame of almost 256 bytes, but most frames are far smaller. So a caller
//! and several callees often fit it together, and only the first of them need check. Such a call
//! enters its callee just after the check, which stays there for all other callers.
//!
//! Callees are served before their callers, as the innermost calls tend to be the most frequent.
//! One call in each cycle therefore keeps its check.

use std::collections::{HashMap, HashSet};

use iced_x86::{Instruction, InstructionInfoFactory};

use super::calls::redirectable;
use super::checks::LEA_R11_FROM_RSP;
use super::patch::Patches;
use super::thunks::Guard;
use crate::cost::Costs;
use crate::flow::Flow;
use crate::frame::{Callee, Frame, Use};
use crate::graph::components;
use crate::place::{Origin, Place};
use crate::program::Program;
use crate::verdict::{Room, demands};

/// A checked function without its check.
#[derive(Clone, Copy)]
struct Body {
    address: u64,
    /// Its cost, with those of the callees whose checks it skips in turn.
    bytes: i64,
}

/// Returns the addresses of the calls that now skip a check.
pub fn elide_checks(
    program: &Program<'_>,
    costs: &Costs<'_>,
    reserve: i64,
    patches: &mut Patches,
) -> HashSet<u64> {
    let mut skipped = HashSet::new();
    let callee = |used: &Use| match used.callee {
        Callee::Direct(target) => program.index(target),
        _ => None,
    };
    let callees = |frame: &Frame| frame.uses.iter().filter_map(callee).collect();
    let graph: Vec<Vec<usize>> = program.frames.iter().map(callees).collect();

    let called: HashSet<usize> = graph.iter().flatten().copied().collect();

    let mut info = InstructionInfoFactory::new();
    let mut bodies: Vec<Option<Body>> = vec![None; graph.len()];
    for index in components(&graph).into_iter().flatten() {
        let frame = &program.frames[index];
        if frame.prologue.is_none() || program.image().runtime.text.contains(&frame.entry) {
            continue;
        }
        // One instruction may be met in several states, and the body must fit in all of them.
        let mut skips: HashMap<u64, Option<Body>> = HashMap::new();
        for used in &frame.uses {
            let fits = |body: &Body| {
                let mut demands = demands(program, costs, used);
                used.cover.is_some()
                    && demands.all(|d| {
                        d.room == Room::Reserve && d.own.saturating_add(body.bytes) <= reserve
                    })
            };
            let body = callee(used).and_then(|callee| bodies[callee]).filter(fits);
            let enters =
                |(branch, _): (Instruction, _)| branch.is_call_near() || used.place == Place::ENTRY;
            let body = body.filter(|_| redirectable(program, used).is_some_and(enters));
            skips
                .entry(used.address)
                .and_modify(|skip| *skip = skip.and(body))
                .or_insert(body);
        }
        for (&address, skip) in &skips {
            if let Some(body) = skip {
                patches.redirect(&program.image().instruction(address), body.address);
                skipped.insert(address);
            }
        }
        if let Some(address) = opening_check(program, frame)
            .filter(|_| called.contains(&index))
            .map(|it| it.pass)
        {
            // The proof will see the body as a function of its own, so measure it as one.
            let body = Flow::analyse(&program.code, &mut info, address);
            // What lies under an alloca has passed that alloca's own check.
            let is_under_alloca =
                |used: &Use| used.place.least.is_none() && used.place.floor.is_some();
            let bytes = body
                .uses
                .iter()
                .filter(|used| !is_under_alloca(used))
                .try_fold(0, |bytes, used| {
                    let cost = costs.of(used.callee);
                    let plain = used.place.origin == Origin::Entry && cost.unbounded.is_none();
                    let skip = skips.get(&used.address).copied().flatten();
                    let callee = skip.map_or(cost.bytes, |body| body.bytes);
                    Some(
                        callee
                            .saturating_sub(used.place.least.filter(|_| plain)?)
                            .max(bytes),
                    )
                });
            bodies[index] = bytes.map(|bytes| Body { address, bytes });
        }
    }
    skipped
}

/// A function's check, if nothing else comes before the body.
pub fn opening_check(program: &Program<'_>, frame: &Frame) -> Option<Guard> {
    let image = program.image();
    let compare = frame.prologue?.compare;
    let has_lea = image.bytes(frame.entry).starts_with(LEA_R11_FROM_RSP);
    let guard = Guard::read(image, compare)?;
    let plain = compare == frame.entry + if has_lea { 8 } else { 0 }
        && guard.between.is_empty()
        && !program.code.pointers.patchable.contains(&frame.entry);
    plain.then_some(guard)
}
