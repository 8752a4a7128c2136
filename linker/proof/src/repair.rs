//! Decides what to patch, so that every chain fits a small reserve.
//!
//! | What does not fit | Repair |
//! |---|---|
//! | A function's own frame | its check asks for more |
//! | A direct call to unchecked code | it goes through a thunk that checks |
//! | Unchecked code whose address is taken | every pointer to it leads to one such thunk |
//! | An alloca, with what is pushed after it | its comparison moves to a thunk that is stricter |
//! | A long jump | it ends in `__stacklet_resume` |

use std::collections::HashMap;
use std::ops::Range;

use iced_x86::{Code, Instruction, Register};

use crate::cost::{Cost, Costs};
use crate::flow::LARGE_FRAME;
use crate::frame::{Callee, Frame, Use};
use crate::patch::{INT3, JMP_BYTES, Patches, is_far_reaching};
use crate::program::Program;
use crate::thunks::{Arguments, Entrance, Guard, Thunks, is_movable};
use crate::value::Origin;
use crate::{Error, Options, verdict};

/// The largest reserve with which a parked thread fits 1,024 bytes. Deeper chains get checks.
const RESERVE_CAP: i64 = 352;
/// The most by which a check is raised to spare a call its thunk, and that the large stack is
/// expected to hold besides what has no bound.
const MODEST_BYTES: i64 = 1024;
/// Stack arguments of up to so many bytes are copied without asking what the callee reads.
const FEW_ARGUMENTS: u64 = 256;

pub fn repair(file: &mut [u8], _options: &Options) -> Result<(), Error> {
    let program = Program::analyse(file)?;
    Plan::new(&program)
        .make()?
        .locate(program.image())?
        .apply(file);

    let program = Program::analyse(file)?;
    let costs = Costs::new(&program);
    // A chain that could not be repaired must not pass for a reason to enlarge every segment.
    let cap = reserve_cap(check_cost(&program));
    let reserve = (verdict::reserve_needed(&program, &costs).min(cap) as u64).next_multiple_of(8);
    let mut patches = Patches::default();
    patches.write(program.image().runtime.reserve, &reserve.to_le_bytes());
    patches.locate(program.image())?.apply(file);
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
    cap: i64,
    /// The calls from unchecked variadic functions that get thunks, so that those can recurse.
    variadic_calls: Vec<(&'a Frame, &'a Use)>,
    thunks: Thunks<'a>,
    entrances: HashMap<Entrance, u64>,
    patches: Patches,
}

impl<'a> Plan<'a> {
    fn new(program: &'a Program<'a>) -> Self {
        let image = program.image();
        let check_cost = check_cost(program);
        let is_variadic = |entry| image.function(entry).is_some_and(|f| f.variadic);
        let between_variadics = |frame: &Frame, used: &Use| matches!(used.callee, Callee::Direct(to) if is_variadic(frame.entry) && is_variadic(to));
        let costs = Costs::assuming(program, |frame, used| {
            (used.callee == Callee::Pointer || between_variadics(frame, used)).then_some(check_cost)
        });
        let mut variadic_calls = Vec::new();
        for frame in program
            .frames
            .iter()
            .filter(|frame| is_variadic(frame.entry))
        {
            let calls = frame.uses.iter().filter(|used| {
                let unbounded = costs.of(used.callee).unbounded.is_some();
                redirectable(program, used).is_some()
                    && (unbounded || between_variadics(frame, used))
            });
            variadic_calls.extend(calls.map(|used| (frame, used)));
        }
        variadic_calls.sort_by_key(|(_, used)| used.address);
        // Pointers into the runtime stay as they are, whatever they cost.
        let kept = program
            .pointer_targets()
            .filter(|target| image.runtime.text.contains(target));
        let kept = kept.map(|target| costs.of(Callee::Direct(target)).bytes);
        let pointer_cost = kept.fold(check_cost, i64::max);
        let costs = Costs::assuming(program, |_, used| match used.callee {
            Callee::Pointer => Some(pointer_cost),
            _ => (variadic_calls.binary_search_by_key(&used.address, |(_, call)| call.address))
                .is_ok()
                .then_some(check_cost),
        });
        Self {
            program,
            costs,
            check_cost,
            cap: reserve_cap(check_cost),
            variadic_calls,
            thunks: Thunks::new(image),
            entrances: HashMap::new(),
            patches: Patches::default(),
        }
    }

    fn make(mut self) -> Result<Patches, Error> {
        let program = self.program;
        let runtime = &program.image().runtime;
        for target in program.pointer_targets() {
            self.guard_pointers(target);
        }
        for (frame, used) in std::mem::take(&mut self.variadic_calls) {
            self.guard_call(frame, used);
        }
        for frame in program
            .frames
            .iter()
            .filter(|frame| !runtime.text.contains(&frame.entry))
        {
            self.repair_function(frame);
        }

        let (mut patches, mut bytes) = (self.patches, self.thunks.bytes);
        let room = program.image().bytes(runtime.thunks.start).len() as u64;
        let room = room.min(runtime.thunks.end.saturating_sub(runtime.thunks.start));
        if bytes.len() as u64 > room {
            return Err(Error::NeedsThunkBytes(
                (bytes.len() as u64).next_multiple_of(16),
            ));
        }
        if !bytes.is_empty() {
            bytes.resize(room as usize, INT3);
            patches.write(runtime.thunks.start, &bytes);
        }
        Ok(patches)
    }

    fn repair_function(&mut self, frame: &Frame) {
        // How far below its return address the check must reach, and how far below an alloca.
        let (mut reach, mut margin) = (0, 0);
        for used in &frame.uses {
            let mut callee = match used.callee {
                Callee::Pointer => Cost::bounded(self.check_cost),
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
            .filter(|alloca| alloca.wraps || margin > 0);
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

    /// Makes the check of `frame` cover `bytes`, on both its paths.
    fn raise_check(&mut self, frame: &Frame, bytes: i64) -> Option<()> {
        let image = self.program.image();
        let (prologue, split) = frame.prologue.zip(frame.split)?;
        let bytes = immediate(bytes.max(prologue.bytes))?;
        let mut guard = Guard::read(image, prologue.compare)?;

        let slow_path = self.straight_run(guard.fail..split.call)?;
        let sets_r10 = slow_path
            .iter()
            .rfind(|set| set.op0_register().full_register() == Register::R10);
        match sets_r10.map(|set| (set.code(), set.next_ip())) {
            Some((Code::Mov_r32_imm32, end)) => self.patches.write(end - 4, &bytes.to_le_bytes()),
            // The large model has the bytes of arguments in the upper half.
            Some((Code::Mov_r64_imm64, end)) => self.patches.write(end - 8, &bytes.to_le_bytes()),
            _ => {
                let call = image.instruction(split.call);
                guard.fail = self.thunks.slow_path(&slow_path, &call, bytes);
            }
        }
        let lea = prologue.compare.wrapping_sub(8);
        let keeps_slow_path = !image.runtime.thunks.contains(&guard.fail);
        if image.bytes(lea).starts_with(&[0x4c, 0x8d, 0x9c, 0x24]) && keeps_slow_path {
            self.patches.write(lea + 4, &(-bytes).to_le_bytes());
        } else {
            let thunk = self.thunks.frame_guard(&guard, bytes);
            self.patches
                .displace(prologue.compare..guard.compare.next_ip(), thunk);
        }
        Some(())
    }

    fn guard_alloca(&mut self, compare: u64, margin: i64) -> Option<()> {
        let guard = Guard::read(self.program.image(), compare)?;
        let thunk = self.thunks.alloca_guard(&guard, immediate(margin)?);
        self.patches
            .displace(compare..guard.compare.next_ip(), thunk);
        Some(())
    }

    fn guard_long_jump(&mut self, run: &Range<u64>) -> Option<()> {
        let image = self.program.image();
        let mut decoder = image.decoder(run.start);
        let all: Vec<_> = decoder
            .iter()
            .take_while(|next| next.ip() < run.end)
            .collect();
        let first = all
            .iter()
            .rposition(|moved| run.end - moved.ip() >= JMP_BYTES)?;
        let (jump, moved) = all[first..].split_last()?;
        if !moved.iter().all(is_movable) || jump.code() != Code::Jmp_rm64 {
            return None;
        }
        let thunk = self.thunks.long_jump(moved, jump, image.runtime.resume?);
        self.patches.displace(all[first].ip()..run.end, thunk);
        Some(())
    }

    /// Sends a direct call through a thunk. Says whether that could be done.
    fn guard_call(&mut self, caller: &Frame, used: &Use) -> bool {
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
    fn guard_pointers(&mut self, function: u64) -> Option<()> {
        let runtime = &self.program.image().runtime;
        let cost = self.costs.of(Callee::Direct(function));
        if !cost.exceeds(self.check_cost) || runtime.text.contains(&function) {
            return None;
        }
        let arguments = self.arguments_read(function, 4);
        let ordinary = cost.unbounded.is_some()
            && cost.bytes <= MODEST_BYTES
            && arguments.is_none_or(|bytes| bytes <= FEW_ARGUMENTS)
            && !self.program.frame(function)?.static_chain;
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
            static_chain: self.program.frame(function)?.static_chain,
        };
        Some(
            *self
                .entrances
                .entry(entrance)
                .or_insert_with(|| self.thunks.entrance(entrance)),
        )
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

    /// The instructions in `range`, if they fill it and none of them branches.
    fn straight_run(&self, range: Range<u64>) -> Option<Vec<Instruction>> {
        let decoder = self.program.image().decoder(range.start);
        let inside = |next: &Instruction| next.ip() < range.end && is_movable(next);
        let run: Vec<_> = decoder.into_iter().take_while(inside).collect();
        (run.last()?.next_ip() == range.end).then_some(run)
    }
}

/// The call or jump of a use, and its callee, if a thunk may come between them.
fn redirectable(program: &Program<'_>, used: &Use) -> Option<(Instruction, u64)> {
    let image = program.image();
    let Callee::Direct(callee) = used.callee else {
        return None;
    };
    let branch = image.instruction(used.address);
    let is_ours =
        !image.runtime.text.contains(&callee) && !image.runtime.thunks.contains(&used.address);
    (is_ours && is_far_reaching(&branch) && branch.near_branch_target() == callee)
        .then_some((branch, callee))
}

/// `bytes` in whole words, if an instruction can hold that.
fn immediate(bytes: i64) -> Option<i32> {
    i32::try_from(u64::try_from(bytes).ok()?.next_multiple_of(8)).ok()
}
