//! Holds each use of a stack against the room that it has.

mod entries;

use std::collections::BTreeMap;

use crate::cost::{Cost, Costs};
use crate::error::{Error, Fault, Refusal};
use crate::frame::{Callee, Cause, Frame, Use};
use crate::image::{Note, damaged};
use crate::margin::{INTERRUPT_FRAME, Margin};
use crate::place::Origin;
use crate::program::Program;
use crate::report::{Chain, FixedStack, Link, Report, Trap};
use crate::source::{self, Lines};

/// How many faults a refusal spells out.
const FAULTS_SHOWN: usize = 8;

/// The room that a use must fit.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Room {
    Reserve,
    LargeStack,
    /// The stack that is entered or switched to at `address`.
    Fixed {
        address: u64,
        bytes: u64,
    },
}

/// What a use and the chain that it starts ask of their room.
#[derive(Clone, Copy)]
pub struct Demand<'a> {
    /// `None` for the hardware or a loader.
    pub used: Option<&'a Use>,
    pub callee: Callee,
    pub room: Room,
    /// How much of the room is taken before the callee starts. It is negative above the limit.
    pub own: i64,
    pub total: Cost,
}

/// The demands of a use. One before any check has none: it is part of its function's cost.
pub fn demands<'a>(
    program: &Program<'_>,
    costs: &Costs<'_>,
    used: &'a Use,
) -> impl Iterator<Item = Demand<'a>> + use<'a> {
    let (place, callee) = (used.place, costs.of(used.callee));
    let unbounded = matches!(used.callee, Callee::Unbounded(_));
    let depth = place
        .least
        .or(unbounded.then_some(place.most))
        .map(i64::saturating_neg);
    let from_origin = depth.and_then(|depth| match (place.origin, used.cover) {
        (Origin::Switch(address), _) => match program.image().notes.get(&address) {
            Some(&Note::Switch(bytes @ 1..)) => Some((Room::Fixed { address, bytes }, depth)),
            _ => Some((Room::Reserve, depth)),
        },
        (_, Some(cover)) if cover.large => {
            Some((Room::LargeStack, depth.saturating_sub(cover.bytes)))
        }
        (_, Some(cover)) => Some((Room::Reserve, depth.saturating_sub(cover.bytes))),
        (_, None) => None,
    });
    let from_limit = place
        .floor
        .map(|floor| (Room::Reserve, floor.saturating_neg()));
    from_origin
        .into_iter()
        .chain(from_limit)
        .map(move |(room, own)| Demand {
            used: Some(used),
            callee: used.callee,
            room,
            own,
            total: callee.plus(own),
        })
}

/// The smallest reserve that all bounded chains fit.
pub fn reserve_needed(program: &Program<'_>, costs: &Costs<'_>) -> i64 {
    let uses = program.frames.iter().flat_map(|frame| &frame.uses);
    uses.flat_map(|used| demands(program, costs, used))
        .filter(|demand| demand.room == Room::Reserve && demand.total.unbounded.is_none())
        .fold(0, |needed, demand| demand.total.bytes.max(needed))
}

pub fn judge(program: &Program<'_>) -> Result<Report, Error> {
    let image = program.image();
    let Some(reserve) = image.word(image.runtime.reserve) else {
        return Err(damaged("`__stacklet_reserve` has no value"));
    };
    let large_stack = image
        .runtime
        .large_stack
        .and_then(|address| image.word(address));
    let costs = Costs::new(program);
    let judge = Judge {
        program,
        margin: Margin::new(program, &costs),
        costs,
        reserve,
        large_stack: large_stack.unwrap_or(0),
    };

    let mut deepest: BTreeMap<Room, Demand<'_>> = BTreeMap::new();
    let mut on_large_stack = BTreeMap::new();
    let mut flaws = Vec::new();
    for frame in &program.frames {
        let mut misfit: Option<Demand<'_>> = None;
        for demand in judge.demands_of(frame) {
            let worse = |than: &Demand<'_>| demand.total.rank() > than.total.rank();
            if !judge.fits(&demand) && misfit.as_ref().is_none_or(worse) {
                misfit = Some(demand);
            }
            if deepest.get(&demand.room).is_none_or(worse) {
                deepest.insert(demand.room, demand);
            }
            if let (Room::LargeStack, Callee::Direct(target)) = (demand.room, demand.callee) {
                on_large_stack.insert(target, demand.total.unbounded);
            }
        }
        flaws.extend(judge.flaw(frame, misfit).map(|flaw| (frame, flaw)));
    }
    if !flaws.is_empty() {
        let lines = Lines::new(image);
        let shown = flaws.iter().take(FAULTS_SHOWN);
        return Err(Error::Refused(Refusal {
            faults: shown
                .map(|(frame, flaw)| judge.explain(frame, flaw, &lines))
                .collect(),
            omitted: flaws.len().saturating_sub(FAULTS_SHOWN),
        }));
    }
    Ok(judge.report(&deepest, &on_large_stack))
}

enum Flaw<'a> {
    Misfit(Demand<'a>),
    HugeFrame(u64),
    Convention(u64),
    WrappingAlloca(u64),
    LongJump(u64),
    LostArguments(u64),
    OfEntry(entries::Flaw<'a>),
}

struct Judge<'a> {
    program: &'a Program<'a>,
    costs: Costs<'a>,
    margin: Margin,
    reserve: u64,
    large_stack: u64,
}

impl<'a> Judge<'a> {
    fn demands_of(&self, frame: &'a Frame) -> impl Iterator<Item = Demand<'a>> {
        let (program, address) = (self.program, frame.entry);
        let is_handler = program.code.entries.handlers.contains(&address);
        let own = if is_handler { INTERRUPT_FRAME } else { 0 };
        let entered = match program.image().entries.get(&address) {
            Some(&bytes) => Some(Room::Fixed { address, bytes }),
            None => is_handler.then_some(Room::Reserve),
        };
        let entered = entered.map(|room| self.entered(address, room, own));
        let uses = frame.uses.iter();
        uses.flat_map(|used| demands(self.program, &self.costs, used))
            .chain(entered)
    }

    /// The demand of code that the CPU or a loader enters, after pushing `own` bytes.
    fn entered(&self, entry: u64, room: Room, own: i64) -> Demand<'a> {
        let callee = Callee::Direct(entry);
        Demand {
            used: None,
            callee,
            room,
            own,
            total: self.costs.of(callee).plus(own),
        }
    }

    /// The bytes that a demand takes of its room, if an interrupt comes at its deepest.
    fn depth(&self, demand: &Demand<'_>) -> u64 {
        let margin = match (demand.room, demand.used) {
            // A handler's own stack holds one frame: what interrupts it has an IST stack too.
            (Room::Fixed { .. }, None) => 0,
            _ => self.margin.bytes(),
        };
        demand.total.plus(margin).bytes.max(0) as u64
    }

    fn size(&self, room: Room) -> u64 {
        match room {
            Room::Reserve => self.reserve,
            Room::LargeStack => self.large_stack.saturating_add(self.reserve),
            Room::Fixed { bytes, .. } => bytes,
        }
    }

    fn fits(&self, demand: &Demand<'_>) -> bool {
        let known_fits = self.depth(demand) <= self.size(demand.room);
        known_fits && (demand.total.unbounded.is_none() || demand.room == Room::LargeStack)
    }

    /// The most telling thing that is wrong with a function.
    fn flaw(&self, frame: &'a Frame, misfit: Option<Demand<'a>>) -> Option<Flaw<'a>> {
        let huge = misfit.and_then(|demand| demand.used).filter(|used| {
            frame.prologue.is_some()
                && used
                    .place
                    .least
                    .is_some_and(|least| least < i32::MIN.into())
        });
        let wrapping = frame.allocas.iter().find(|alloca| alloca.wraps);
        (huge.map(|used| Flaw::HugeFrame(used.address)))
            .or(frame.odd_return.map(Flaw::Convention))
            .or_else(|| self.flaw_of_entry(frame).map(Flaw::OfEntry))
            .or(frame.lost_arguments.map(Flaw::LostArguments))
            .or(misfit.map(Flaw::Misfit))
            .or(wrapping.map(|alloca| Flaw::WrappingAlloca(alloca.compare)))
            .or(frame
                .long_jumps
                .first()
                .map(|run| Flaw::LongJump(run.end - 1)))
    }

    fn chain(&self, demand: &Demand<'_>, lines: Option<&Lines<'_>>) -> Chain {
        let image = self.program.image();
        let link = |used: &Use, bytes| Link {
            bytes,
            function: source::name(image, used.address),
            line: lines.and_then(|lines| lines.find(used.address)),
            remark: match used.callee {
                Callee::Pointer => Some("calls through a pointer"),
                Callee::Unbounded(cause) => Some(cause.describe()),
                _ => None,
            },
        };
        let mut links: Vec<_> = demand
            .used
            .map(|used| link(used, demand.own))
            .into_iter()
            .collect();
        for used in self.costs.chain(demand.callee) {
            let depth = used.place.least.unwrap_or(used.place.most).saturating_neg();
            links.push(link(used, depth.max(0)));
        }
        if let (Some(cause @ Cause::Recursion), Some(last)) =
            (demand.total.unbounded, links.last_mut())
        {
            last.remark = Some(cause.describe());
        }
        Chain(links)
    }

    fn explain(&self, frame: &Frame, flaw: &Flaw<'_>, lines: &Lines<'_>) -> Fault {
        let name = source::name(self.program.image(), frame.entry);
        let (address, what, advice) = match *flaw {
            Flaw::Misfit(demand) => return self.explain_misfit(&name, &demand, lines),
            Flaw::OfEntry(ref flaw) => return self.explain_entry(frame, flaw, lines),
            Flaw::HugeFrame(address) => (
                address,
                "has a frame of over 2 GiB, which its check does not cover",
                "Put the large locals on the heap.",
            ),
            Flaw::Convention(address) => (
                address,
                "has a calling convention that cannot carry a check: it does not end in a plain `ret`",
                "Use the C convention, or mark the function `no_split_stack`.",
            ),
            Flaw::LostArguments(address) => (
                address,
                "is variadic, and gcc loses its stack arguments when split stacks meet both the large code model and position-independent code",
                "Compile its file with `-mcmodel=small` or with `-fno-pic`.",
            ),
            Flaw::WrappingAlloca(address) => (
                address,
                "has an alloca whose check a negative size would pass",
                "Build it with `stacklet build`, which repairs such checks.",
            ),
            Flaw::LongJump(address) => (
                address,
                "jumps to another frame without telling the runtime, which leaves a wrong limit",
                "Build it with `stacklet build`, or use `longjmp`.",
            ),
        };
        let place = lines
            .find(address)
            .unwrap_or_else(|| format!("{address:#x}"));
        Fault {
            what: format!("`{name}` at {place} {what}."),
            chain: Chain(Vec::new()),
            advice: advice.to_owned(),
        }
    }

    fn explain_misfit(&self, name: &str, demand: &Demand<'_>, lines: &Lines<'_>) -> Fault {
        let (size, bytes) = (self.size(demand.room), self.depth(demand));
        let need = match demand.total.unbounded {
            Some(_) if demand.room != Room::LargeStack => "has no bound".to_owned(),
            _ => format!("needs {bytes} bytes"),
        };
        let (room, advice) = match demand.room {
            Room::Fixed { .. } => (
                "its stack, where no large stack can be given,",
                "Shorten the chain, let its functions be checked, or enlarge that stack.",
            ),
            Room::LargeStack => (
                "the large stack",
                "Shorten the chain, or enlarge the large stack.",
            ),
            Room::Reserve if matches!(demand.callee, Callee::Unbounded(_)) => (
                "the reserve",
                "Move the assembly that does this into an unchecked function, which gets the large stack.",
            ),
            Room::Reserve => (
                "the reserve",
                "Let the functions in the chain be checked, or move their locals to the heap.",
            ),
        };
        Fault {
            what: format!("A chain from `{name}` {need}, but {room} has {size} bytes:"),
            chain: self.chain(demand, Some(lines)),
            advice: advice.to_owned(),
        }
    }

    fn report(
        &self,
        deepest: &BTreeMap<Room, Demand<'_>>,
        large: &BTreeMap<u64, Option<Cause>>,
    ) -> Report {
        let image = self.program.image();
        let name = |address| source::name(image, address);
        let depth = |demand: &Demand<'_>| self.depth(demand);
        let functions = self
            .program
            .frames
            .iter()
            .filter(|frame| image.starts_function(frame.entry));
        let checked = functions
            .clone()
            .filter(|frame| frame.prologue.is_some())
            .count();
        let in_reserve = deepest.get(&Room::Reserve);
        let fixed = deepest.values().filter_map(|demand| match demand.room {
            Room::Fixed { address, bytes } => Some(FixedStack {
                function: name(address),
                bytes,
                needed: depth(demand),
                chain: self.chain(demand, None),
            }),
            _ => None,
        });
        let switching = functions
            .clone()
            .filter(|frame| frame.foreign_exit.is_some());
        Report {
            checked,
            unchecked: functions.count() - checked,
            reserve: self.reserve,
            needed: in_reserve.map_or(0, depth),
            deepest: in_reserve.map_or(Chain(Vec::new()), |demand| self.chain(demand, None)),
            fixed: fixed.collect(),
            trap: self.margin.trap.map(|(handler, bytes)| Trap {
                handlers: self.program.code.entries.handlers.len(),
                function: name(handler),
                bytes,
                chain: self.chain(&self.entered(handler, Room::Reserve, 0), None),
            }),
            startup: self
                .program
                .code
                .entries
                .startup
                .iter()
                .map(|&it| name(it))
                .collect(),
            large_stack: self.large_stack,
            guarded_reserve: (image.runtime.guarded_reserve.and_then(|at| image.word(at)))
                .unwrap_or(0),
            on_large_stack: (large.iter())
                .filter_map(|(&function, &cause)| Some((name(function), cause?)))
                .collect(),
            switching: switching.map(|frame| name(frame.entry)).collect(),
        }
    }
}
