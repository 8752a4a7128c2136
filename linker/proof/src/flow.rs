//! Follows every path through one function, until the state at each block stops changing.

use std::collections::{BTreeMap, BTreeSet};

use iced_x86::{ConditionCode, FlowControl, Instruction, Mnemonic, OpKind, Register};
use iced_x86::{InstructionInfoFactory, InstructionInfoOptions};

use crate::frame::{Callee, Cause, Frame, Split};
use crate::image::Note;
use crate::program::Code;
use crate::step::Step;
use crate::value::{Cover, Operand, Origin, Place, State, Value};

/// The smallest frame that `__morestack` keeps above the limit. Smaller ones use the reserve.
pub const LARGE_FRAME: i64 = 256;

/// Paths that meet on different stacks are kept apart.
type Key = (u64, Origin);

struct Block {
    state: State,
    /// What its latest run found.
    frame: Frame,
    successors: Vec<Key>,
}

/// A path whose target is chosen once the plain ones are all followed.
struct Pending {
    from: Key,
    state: State,
}

pub struct Flow<'a> {
    code: &'a Code<'a>,
    info: &'a mut InstructionInfoFactory,
    entry: u64,
    blocks: BTreeMap<Key, Block>,
    queue: BTreeSet<Key>,
    /// The block being run, and what it has found so far.
    current: Key,
    frame: Frame,
    /// Returns from calls into code that jumps reach too, by that code's address and the call's.
    returns: BTreeMap<(u64, u64), Pending>,
    /// Indirect jumps, by address, and whether they were through a known table.
    jumps: BTreeMap<u64, (Pending, bool)>,
    /// The labels that known tables lead to.
    in_tables: BTreeSet<u64>,
    /// The state in which the stack pointer was saved, as for `__builtin_setjmp`.
    saved: Option<Pending>,
}

impl<'a> Flow<'a> {
    pub fn analyse(code: &'a Code<'a>, info: &'a mut InstructionInfoFactory, entry: u64) -> Frame {
        let mut flow = Self {
            code,
            info,
            entry,
            blocks: BTreeMap::new(),
            queue: BTreeSet::new(),
            current: (entry, Origin::Entry),
            frame: Frame::default(),
            returns: BTreeMap::new(),
            jumps: BTreeMap::new(),
            in_tables: BTreeSet::new(),
            saved: None,
        };
        flow.go_to(entry, &State::entry(None));
        let labels = code.labels_of(entry);
        while let Some(key) = flow.queue.pop_first() {
            flow.run(key);
            if flow.queue.is_empty() {
                flow.follow_pending(&labels);
            }
        }
        let mut frame = Frame {
            entry,
            ..Frame::default()
        };
        flow.blocks
            .into_values()
            .for_each(|block| frame.absorb(block.frame));
        frame
    }

    fn go_to(&mut self, address: u64, state: &State) {
        let key = (address, state.sp.origin);
        if let Some(block) = self.blocks.get_mut(&self.current) {
            block.successors.push(key);
        }
        if let Some(block) = self.blocks.get_mut(&key) {
            if !block.state.join(state) {
                return;
            }
        } else {
            let (state, frame, successors) = (state.fresh(), Frame::default(), Vec::new());
            self.blocks.insert(
                key,
                Block {
                    state,
                    frame,
                    successors,
                },
            );
        }
        self.queue.insert(key);
    }

    fn step<'s>(&'s mut self, instruction: &'s Instruction, state: &'s mut State) -> Step<'s> {
        let (image, pointers) = (&self.code.image, &self.code.pointers);
        Step {
            image,
            pointers,
            instruction,
            state,
            frame: &mut self.frame,
        }
    }

    fn pending(&self, state: &State) -> Pending {
        Pending {
            from: self.current,
            state: state.clone(),
        }
    }

    fn run(&mut self, key: Key) {
        self.current = key;
        let Some(block) = self.blocks.get_mut(&key) else {
            return;
        };
        block.successors.clear();
        let mut state = block.state.clone();
        self.run_from(key.0, &mut state);
        let frame = std::mem::take(&mut self.frame);
        self.blocks
            .entry(key)
            .and_modify(|block| block.frame = frame);
    }

    /// Runs instructions until the path ends or meets another.
    fn run_from(&mut self, start: u64, state: &mut State) {
        let code = self.code;
        let (image, pointers) = (&code.image, &code.pointers);
        let (next_block, end) = (code.next_block(start), code.end_of_function(start));
        let has_notes = image.notes.range(start..end.max(start)).next().is_some();
        let mut decoder = image.decoder(start);
        let mut instruction = Instruction::default();
        loop {
            decoder.decode_out(&mut instruction);
            let (address, next) = (instruction.ip(), instruction.next_ip());
            if instruction.is_invalid() || image.code_section(start).is_none() {
                instruction.set_len(0);
                instruction.set_ip(address);
                return self.end(&instruction, state, Callee::Unbounded(Cause::Undecodable));
            }
            let note = has_notes.then(|| image.notes.get(&address)).flatten();
            let options = InstructionInfoOptions::NO_MEMORY_USAGE;
            let info = self.info.info_options(&instruction, options);
            let frame = &mut self.frame;
            let mut step = Step {
                image,
                pointers,
                instruction: &instruction,
                state,
                frame,
            };
            match note {
                Some(Note::Resume) => return,
                Some(&Note::Switch(bytes)) => {
                    let top = Place::top_of(Origin::Switch(address));
                    state.sp = if bytes == 0 { top.above_limit(0) } else { top };
                }
                None => step.execute(info),
            }
            if !self.transfer(&instruction, state, end) {
                return;
            }
            if next >= end {
                return self.fall_out(&instruction, state, next);
            }
            if next >= next_block {
                return self.go_to(next, state);
            }
        }
    }

    /// Follows the instruction's jump or call, if any. Says whether to go on with the next one.
    fn transfer(&mut self, instruction: &Instruction, state: &mut State, end: u64) -> bool {
        match instruction.flow_control() {
            FlowControl::Next => {
                let saves_sp = instruction.mnemonic() == Mnemonic::Mov
                    && instruction.op0_kind() == OpKind::Memory
                    && state.get(instruction.op1_register()) == Value::Stack(state.sp);
                if saves_sp {
                    self.save(state);
                }
                return true;
            }
            FlowControl::ConditionalBranch => {
                if !self.ends_probe_loop(instruction, state) {
                    let mut taken = state.clone();
                    self.step(instruction, &mut taken).learn(true);
                    self.jump(instruction, &mut taken, end);
                }
                self.step(instruction, state).learn(false);
                return true;
            }
            FlowControl::UnconditionalBranch => self.jump(instruction, state, end),
            FlowControl::IndirectBranch => self.jump_indirectly(instruction, state),
            FlowControl::Call | FlowControl::IndirectCall
                if instruction.mnemonic() == Mnemonic::Call =>
            {
                return self.call(instruction, state, end);
            }
            FlowControl::Return => self.leave(instruction, state),
            FlowControl::Exception => {}
            FlowControl::XbeginXabortXend if instruction.mnemonic() == Mnemonic::Xbegin => {
                self.jump(instruction, &mut state.clone(), end);
                return true;
            }
            // Interrupts have stacks of their own.
            _ => return true,
        }
        false
    }

    fn end(&mut self, instruction: &Instruction, state: &mut State, callee: Callee) {
        let sp = state.sp;
        self.step(instruction, state).record(sp, callee);
    }

    /// Goes on at the end of a function. A compiler leaves such paths only where they are dead.
    fn fall_out(&mut self, instruction: &Instruction, state: &mut State, end: u64) {
        if state.cover.is_none() && !self.code.image.bytes(end).starts_with(&[0xcc]) {
            self.jump_to(instruction, state, end);
        }
    }

    fn jump(&mut self, instruction: &Instruction, state: &mut State, end: u64) {
        let target = instruction.near_branch_target();
        if target == end && state.sp != Place::ENTRY && state.cover.is_some() {
            return;
        }
        self.jump_to(instruction, state, target);
    }

    fn jump_to(&mut self, instruction: &Instruction, state: &mut State, target: u64) {
        let runtime = &self.code.image.runtime;
        // A function that loops to its own check calls itself.
        let is_loop = target == self.entry && state.cover.is_none();
        if Some(target) == runtime.resume && matches!(state.sp.origin, Origin::Foreign(_)) {
            // It runs below a frame that has called checked code, which `cost` allows for.
        } else if Some(target) == runtime.fnptr {
            self.end(instruction, state, Callee::Direct(target));
            state.cover = Some(Cover {
                bytes: 0,
                large: true,
            });
            let callee = match state.get(Register::R11) {
                Value::Constant(function) if state.sp == Place::ENTRY => Callee::Direct(function),
                _ => Callee::Unbounded(Cause::Undecodable),
            };
            self.end(instruction, state, callee);
        } else if self.code.image.starts_function(target) && !is_loop {
            self.end(instruction, state, Callee::Direct(target));
        } else if target != 0 {
            self.go_to(target, state);
        }
    }

    /// Whether this closes a loop that lowers `rsp` in equal steps until it equals a register.
    /// Such a loop need not be followed round: its exit says where it ends.
    fn ends_probe_loop(&self, branch: &Instruction, state: &State) -> bool {
        let Some(flags) = state
            .flags
            .filter(|flags| flags.with == Operand::StackPointer)
        else {
            return false;
        };
        let Value::Stack(goal) = flags.value else {
            return false;
        };
        if branch.condition_code() != ConditionCode::ne {
            return false;
        }
        let mut body = self.code.image.decoder(branch.near_branch_target());
        let (lower, touch) = (body.decode(), body.decode());
        let gap = state.sp.most.saturating_sub(goal.most);
        (lower.mnemonic(), lower.op0_register()) == (Mnemonic::Sub, Register::RSP)
            && touch.op0_kind() == OpKind::Memory
            && touch.next_ip() == flags.address
            && state.sp.offset(gap.saturating_neg()) == goal
            && lower
                .try_immediate(1)
                .is_ok_and(|step| gap >= 0 && (gap as u64).is_multiple_of(step))
    }

    fn jump_indirectly(&mut self, instruction: &Instruction, state: &mut State) {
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
            self.go_to(label, state);
        }
        let only_labels = !labels.is_empty() && entries.iter().all(|to| labels.contains(to));
        let may_leave = if state.sp == Place::ENTRY {
            !only_labels
        } else {
            labels.is_empty() && code.labels_of(self.entry).is_empty()
        };
        // The jumps of `__fnptr_morestack` go to the function that `jump_to` has accounted for.
        if may_leave && Some(self.entry) != code.image.runtime.fnptr {
            self.end(instruction, state, Callee::Pointer);
        }
        self.jumps
            .insert(instruction.ip(), (self.pending(state), !labels.is_empty()));
    }

    fn call(&mut self, instruction: &Instruction, state: &mut State, end: u64) -> bool {
        let code = self.code;
        let runtime = &code.image.runtime;
        let target = match self.step(instruction, state).operand(0) {
            _ if instruction.is_call_near() => Some(instruction.near_branch_target()),
            // Any other target has had its address taken, and so is covered as a pointer.
            Value::Constant(target) if runtime.text.contains(&target) => Some(target),
            _ => None,
        };
        // The address of an undefined weak function is 0, and a call there faults.
        let callee = match target {
            Some(0) => Callee::None,
            _ => target.map_or(Callee::Pointer, Callee::Direct),
        };
        let place = state.sp.offset(-8);
        self.step(instruction, state).record(place, callee);
        if let Some(target) = target.filter(|&target| runtime.splits(target)) {
            self.split(instruction, state, target);
            return false;
        }
        state.clobber();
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
        self.go_to(instruction.next_ip() + 1, &State::entry(Some(cover)));
    }

    fn leave(&mut self, instruction: &Instruction, state: &mut State) {
        let address = instruction.ip();
        if self.code.image.runtime.text.contains(&address) {
            return;
        }
        if state.cover.is_some() && instruction.stack_pointer_increment() != 8 {
            self.frame.odd_return = Some(address);
        }
        let sp = state.sp;
        let balanced = sp.most >= 0 && sp.least.is_some_and(|least| least <= 0);
        match sp.origin {
            Origin::Foreign(_) => self.frame.foreign_exit = Some(address),
            Origin::Entry if !balanced && instruction.mnemonic() == Mnemonic::Ret => {
                self.end(instruction, state, Callee::Unbounded(Cause::Unbalanced));
            }
            _ => {}
        }
    }

    fn save(&mut self, state: &State) {
        let mut pending = self.pending(state);
        // A jump back here restores only the stack pointer, the frame pointer and the base pointer.
        pending.state.clobber();
        match &mut self.saved {
            Some(saved) if saved.state.sp.most == state.sp.most => {
                _ = saved.state.join(&pending.state)
            }
            Some(saved)
                if saved.state.sp.most > state.sp.most && saved.state.sp != Place::ENTRY => {}
            saved => *saved = Some(pending),
        }
    }

    /// Follows the paths that were put off, the surest first, until one of them gives more work.
    fn follow_pending(&mut self, labels: &[u64]) {
        let jumps = std::mem::take(&mut self.jumps);
        // With a frame in place, a jump through no known table may go to any other label.
        let loose: Vec<_> = labels
            .iter()
            .filter(|to| !self.in_tables.contains(to))
            .copied()
            .collect();
        for (jump, _) in jumps
            .values()
            .filter(|(jump, known)| !known && jump.state.sp != Place::ENTRY)
        {
            self.current = jump.from;
            loose
                .iter()
                .for_each(|&label| self.go_to(label, &jump.state));
        }
        while self.queue.is_empty() && self.follow_a_return() {}
        // Compilers give a label one frame layout, so any path that can reach it will do.
        let saved = self.saved.take();
        for &label in &loose {
            let sources = saved.iter().chain(jumps.values().map(|(jump, _)| jump));
            let first = sources.min_by_key(|source| source.state.sp == Place::ENTRY);
            if let Some(source) = first
                && self.queue.is_empty()
                && !self.blocks.contains_key(&(label, source.state.sp.origin))
            {
                self.current = source.from;
                self.go_to(label, &source.state);
            }
        }
        (self.jumps, self.saved) = (jumps, saved);
    }

    /// Follows one return from a call, unless it is plain that the callee never returns there.
    fn follow_a_return(&mut self) -> bool {
        let reached = |(&key, path): (&(u64, u64), &Pending)| {
            self.blocks
                .contains_key(&(key.0, path.state.sp.origin))
                .then_some(key)
        };
        let key = self.returns.iter().find_map(reached);
        let key = key.or_else(|| self.returns.keys().next().copied());
        let Some(((address, _), path)) = key.and_then(|key| self.returns.remove_entry(&key)) else {
            return false;
        };
        let target = (address, path.state.sp.origin);
        // Other paths come with another frame. Only a loop that grows the stack can explain that.
        let misfit = self.blocks.get(&target).is_some_and(|block| {
            let framed = |state: &State| matches!(state.get(Register::RBP), Value::Stack(_));
            block.state.sp.most != path.state.sp.most
                && !(framed(&block.state) && framed(&path.state))
        });
        if !misfit || self.leads_to(target, path.from) {
            self.current = path.from;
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
            stack.extend(successors.filter(|&&next| seen.insert(next)));
        }
        seen.contains(&to)
    }
}
