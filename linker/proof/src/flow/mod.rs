//! Follows every path through one function, until the state at each block stops changing.

mod calls;
mod far;
mod indirect;
mod loops;
mod switches;

use std::collections::{BTreeMap, BTreeSet};

use iced_x86::{ConditionCode, FlowControl, Instruction, Mnemonic, OpKind, Register};
use iced_x86::{InstructionInfoFactory, InstructionInfoOptions};

use crate::frame::{Callee, Cause, Frame};
use crate::image::Note;
use crate::place::{Origin, Place};
use crate::program::Code;
use crate::state::{Cover, Operand, State, Value};
use crate::step::Step;

/// The smallest frame that `__morestack` keeps above the limit. Smaller ones use the reserve.
pub const LARGE_FRAME: i64 = 256;

/// Paths that meet are kept apart if they are on different stacks, or only one has passed a check.
type Key = (u64, Origin, bool);

fn key(address: u64, state: &State) -> Key {
    (address, state.sp.origin, state.cover.is_some())
}

struct Block {
    state: State,
    /// What its latest run found.
    frame: Frame,
    /// Where it leads, and how many of its uses come before that.
    successors: Vec<(Key, usize)>,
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
    /// Whether a compiler made the function with a check, and so is known to keep to its habits.
    compiled: bool,
    has_alloca: bool,
    blocks: BTreeMap<Key, Box<Block>>,
    queue: BTreeSet<Key>,
    /// The block being run, and what it has found so far.
    current: Key,
    is_running: bool,
    frame: Frame,
    /// Returns from calls into code that jumps reach too, by that code's address and the call's.
    returns: BTreeMap<(u64, u64), Pending>,
    /// Indirect jumps, by address, and whether they have been followed in that state.
    jumps: BTreeMap<u64, (Pending, bool)>,
    /// The labels that known tables lead to.
    in_tables: BTreeSet<u64>,
    /// The state in which the stack pointer was saved, as for `__builtin_setjmp`.
    saved: Option<Pending>,
    /// The same, until the next branch shows whether a switch follows.
    saving: Option<Pending>,
}

impl<'a> Flow<'a> {
    pub fn analyse(code: &'a Code<'a>, info: &'a mut InstructionInfoFactory, entry: u64) -> Frame {
        let checks = code.checks_in(entry);
        let mut flow = Self {
            code,
            info,
            entry,
            compiled: checks > 0,
            has_alloca: checks > 1,
            blocks: BTreeMap::new(),
            queue: BTreeSet::new(),
            current: (entry, Origin::Entry, false),
            is_running: false,
            frame: Frame::default(),
            returns: BTreeMap::new(),
            jumps: BTreeMap::new(),
            in_tables: BTreeSet::new(),
            saved: None,
            saving: None,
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
        flow.mark_loops();
        frame.uses.extend(flow.landing(&labels));
        flow.blocks
            .into_values()
            .for_each(|block| frame.absorb(block.frame));
        frame
    }

    fn go_to(&mut self, address: u64, state: &State) {
        let key = key(address, state);
        if let Some(block) = self.blocks.get_mut(&self.current) {
            let uses = if self.is_running {
                &self.frame.uses
            } else {
                &block.frame.uses
            };
            block.successors.push((key, uses.len()));
        }
        if let Some(block) = self.blocks.get_mut(&key) {
            if !block.state.join(state) {
                return;
            }
        } else {
            let (state, frame, successors) = (state.fresh(), Frame::default(), Vec::new());
            self.blocks.insert(
                key,
                Box::new(Block {
                    state,
                    frame,
                    successors,
                }),
            );
        }
        self.queue.insert(key);
    }

    /// Follows a path that may be dead, as after a call that never returns, or to a `case` that is
    /// never taken. Says whether it did.
    ///
    /// A compiler gives each address one frame layout. So the path is dead if others come with
    /// another, unless unchecked allocas can explain the difference.
    fn go_to_if_live(&mut self, address: u64, state: &State) -> bool {
        let mut state = state.clone();
        if let Some(Block { state: sure, .. }) =
            self.blocks.get(&key(address, &state)).map(Box::as_ref)
        {
            let framed = |state: &State| matches!(state.get(Register::RBP), Value::Stack(_));
            if sure.sp.most != state.sp.most && (self.compiled || !(framed(sure) && framed(&state)))
            {
                return false;
            }
            if self.has_alloca {
                state.defer_to(sure);
            }
        }
        self.go_to(address, &state);
        true
    }

    fn step<'s>(&'s mut self, instruction: &'s Instruction, state: &'s mut State) -> Step<'s> {
        let (image, pointers) = (&self.code.image, &self.code.pointers);
        Step {
            image,
            pointers,
            instruction,
            has_alloca: self.has_alloca,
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
        self.is_running = true;
        self.run_from(key.0, &mut state);
        self.finish_save(0);
        self.is_running = false;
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
            self.watch_save(&instruction, state);
            let note = has_notes.then(|| image.notes.get(&address)).flatten();
            let options = InstructionInfoOptions::NO_MEMORY_USAGE;
            let info = self.info.info_options(&instruction, options);
            let frame = &mut self.frame;
            let mut step = Step {
                image,
                pointers,
                instruction: &instruction,
                has_alloca: self.has_alloca,
                state,
                frame,
            };
            match note {
                Some(Note::Resume) => return,
                Some(&Note::Switch(bytes)) => {
                    if instruction.mnemonic() == Mnemonic::Xchg {
                        let registers = [instruction.op0_register(), instruction.op1_register()];
                        for other in registers
                            .into_iter()
                            .filter(|&it| it.is_gpr64() && it != Register::RSP)
                        {
                            state.set(other, Value::Stack(state.sp));
                        }
                    }
                    let top = Place::top_of(Origin::Switch(address));
                    state.sp = if bytes == 0 { top.above_limit(0) } else { top };
                }
                None => step.execute(info),
            }
            if !self.transfer(&instruction, state, end) {
                return;
            }
            if instruction.flow_control() != FlowControl::Next {
                self.finish_save(0);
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
        let target = instruction.near_branch_target();
        match instruction.flow_control() {
            FlowControl::Next => return true,
            FlowControl::ConditionalBranch => {
                if !self.ends_probe_loop(instruction, state) {
                    let mut taken = state.clone();
                    self.step(instruction, &mut taken).learn(true);
                    self.jump(instruction, &mut taken, target);
                }
                self.step(instruction, state).learn(false);
                return true;
            }
            FlowControl::UnconditionalBranch => self.jump(instruction, state, target),
            FlowControl::IndirectBranch => self.jump_indirectly(instruction, state),
            FlowControl::Call | FlowControl::IndirectCall
                if instruction.mnemonic() == Mnemonic::Call =>
            {
                return self.call(instruction, state, end);
            }
            FlowControl::Return => self.leave(instruction, state),
            FlowControl::Exception => {}
            FlowControl::XbeginXabortXend if instruction.mnemonic() == Mnemonic::Xbegin => {
                self.jump(instruction, &mut state.clone(), target);
                return true;
            }
            // Interrupts have stacks of their own.
            _ => return true,
        }
        false
    }

    fn end(&mut self, instruction: &Instruction, state: &mut State, callee: Callee) {
        self.watch_switch(instruction, state, callee);
        if state.is_switching {
            // A tail call, which returns for this function.
            self.frame.after_switch.push(instruction.ip());
        }
        let sp = state.sp;
        self.step(instruction, state).record(sp, callee);
    }

    /// Goes on at the end of a function. A compiler leaves such paths only where they are dead.
    fn fall_out(&mut self, instruction: &Instruction, state: &mut State, end: u64) {
        if !self.compiled && !self.code.image.bytes(end).starts_with(&[0xcc]) {
            self.jump(instruction, state, end);
        }
    }

    fn jump(&mut self, instruction: &Instruction, state: &mut State, target: u64) {
        let runtime = &self.code.image.runtime;
        // A function that loops to its own check calls itself.
        let is_loop = target == self.entry && state.cover.is_none();
        // As a tail call that skips its callee's check does.
        let enters_another = state.sp == Place::ENTRY
            && self
                .code
                .image
                .function(target)
                .is_some_and(|f| f.cold_part_of().is_none())
            && !self.code.same_function(self.entry, target);
        if Some(target) == runtime.resume && matches!(state.sp.origin, Origin::Foreign(_)) {
            // It runs below the frame that is jumped to, and is counted there.
        } else if self.code.is_retpoline(target) {
            self.jump_indirectly(instruction, state);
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
        } else if (self.code.image.starts_function(target) && !is_loop) || enters_another {
            self.end(instruction, state, Callee::Direct(target));
        } else if !self.code.image.is_missing(target) {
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
}
