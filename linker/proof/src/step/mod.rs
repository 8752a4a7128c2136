//! What one instruction does to the state, and what it shows about the frame.

mod arithmetic;
mod compare;
mod uses;

use iced_x86::{Instruction, InstructionInfo, Mnemonic, OpAccess, OpKind, Register};

use crate::frame::{Callee, Frame};
use crate::image::Image;
use crate::place::{Origin, Place};
use crate::pointers::Pointers;
use crate::state::{State, Value};

/// One instruction, with the state before it and the frame that collects what it shows.
pub struct Step<'a> {
    pub image: &'a Image<'a>,
    pub pointers: &'a Pointers,
    pub instruction: &'a Instruction,
    /// Whether the function checks an alloca, for which copies of its size must be followed.
    pub has_alloca: bool,
    pub state: &'a mut State,
    pub frame: &'a mut Frame,
}

impl Step<'_> {
    /// Applies all but the transfer of control, which is left to the caller.
    pub fn execute(&mut self, info: &InstructionInfo) {
        self.watch_scratch_registers(info);
        self.watch_memory(info);
        self.watch_variadic_pointer();
        let instruction = self.instruction;
        if instruction.rflags_modified() != 0 {
            self.state.flags = None;
        }
        if let Some(aligned) = self.aligned_in_part() {
            return self.write(
                instruction.op0_register().full_register(),
                Value::Stack(aligned),
            );
        }
        let wide = instruction.op0_register().is_gpr64();
        match (
            instruction.mnemonic(),
            instruction.stack_pointer_increment(),
        ) {
            (Mnemonic::Call | Mnemonic::Jmp, _) => {}
            (Mnemonic::Ret | Mnemonic::Retf | Mnemonic::Iretq, _) => {}
            (Mnemonic::Push, -8) => {
                let value = self.operand(0);
                self.set_sp(self.state.sp.offset(-8));
                self.state.store(self.state.sp, 8, value);
            }
            (Mnemonic::Pop, 8) => {
                let value = self.pop();
                self.assign(0, value);
            }
            (Mnemonic::Leave, _) => {
                self.write(Register::RSP, self.state.get(Register::RBP));
                let value = self.pop();
                self.state.set(Register::RBP, value);
            }
            (Mnemonic::Mov, _) => {
                let value = if self.has_alloca {
                    self.identify(1)
                } else {
                    self.operand(1)
                };
                self.assign(0, value);
            }
            (Mnemonic::Lea, _) if wide => self.assign(0, self.address()),
            (Mnemonic::Xchg, _) => {
                let (first, second) = (self.operand(0), self.operand(1));
                self.assign(0, second);
                self.assign(1, first);
            }
            (Mnemonic::Xor, _) if instruction.op0_register() == instruction.op1_register() => {
                let both = instruction.op0_kind() == instruction.op1_kind();
                self.assign(
                    0,
                    if both {
                        Value::Constant(0)
                    } else {
                        Value::Unknown
                    },
                );
            }
            (Mnemonic::Add | Mnemonic::Sub | Mnemonic::And, _) if wide => {
                let value = self.arithmetic();
                self.assign(0, value);
            }
            (Mnemonic::Cmovb, _) if wide => self.assign(0, self.minimum()),
            (Mnemonic::Cmp, _) => self.compare(),
            (_, increment) => self.forget_results(info, increment),
        }
    }

    pub fn operand(&self, index: u32) -> Value {
        let instruction = self.instruction;
        match instruction.op_kind(index) {
            OpKind::Register => self.state.get(instruction.op_register(index)),
            OpKind::Memory if instruction.memory_size().size() != 8 => Value::Unknown,
            OpKind::Memory => match self.address() {
                Value::Stack(place) => self.state.load(place),
                Value::InTable(table) => Value::FromTable(table),
                Value::Constant(address) => self
                    .image
                    .constant(address)
                    .map_or(Value::Unknown, Value::Constant),
                _ => Value::Unknown,
            },
            _ => instruction
                .try_immediate(index)
                .map_or(Value::Unknown, Value::Constant),
        }
    }

    /// An operand, which is given a mark if it is a word of unknown value.
    fn identify(&mut self, index: u32) -> Value {
        let instruction = self.instruction;
        let is_word = instruction.op_register(index).is_gpr64()
            || (instruction.op_kind(index) == OpKind::Memory
                && instruction.memory_size().size() == 8);
        match self.operand(index) {
            Value::Unknown if is_word => {
                let mark = self.state.mark(instruction.ip());
                self.assign(index, mark);
                mark
            }
            value => value,
        }
    }

    /// The address of the memory operand.
    fn address(&self) -> Value {
        let instruction = self.instruction;
        if matches!(instruction.segment_prefix(), Register::FS | Register::GS) {
            return Value::Unknown;
        }
        let displacement = Value::Constant(instruction.memory_displacement64());
        let base = match instruction.memory_base() {
            Register::None | Register::RIP => displacement,
            base => self.add(self.state.get(base), displacement),
        };
        let is_got = |value| self.image.runtime.got.map(Value::Constant) == Some(value);
        match (instruction.memory_index(), instruction.memory_index_scale()) {
            (Register::None, _) => base,
            // The large model finds a slot of the GOT in this way, that of `__morestack` too.
            (index, 1) if is_got(base) || is_got(self.state.get(index)) => {
                self.add(self.state.get(index), base)
            }
            (index, 1) if matches!(base, Value::Unknown | Value::Copy(_)) => {
                self.add(self.state.get(index), base)
            }
            _ => self.add(base, Value::Unknown),
        }
    }

    fn pop(&mut self) -> Value {
        let value = self.state.load(self.state.sp);
        self.state.store(self.state.sp, 8, Value::Unknown);
        self.state.sp = self.state.sp.offset(8);
        value
    }

    fn assign(&mut self, index: u32, value: Value) {
        let instruction = self.instruction;
        if instruction.op_kind(index) == OpKind::Register {
            return self.write(instruction.op_register(index), value);
        }
        if let Value::Stack(place) = self.address() {
            // Any other constant is of no use, and may be a variable that a callee changes.
            let value = match value {
                Value::Constant(n) if !self.pointers.tables.contains_key(&n) => Value::Unknown,
                _ => value,
            };
            let bytes = instruction.memory_size().size() as i64;
            self.state.store(place, bytes, value);
        }
    }

    fn write(&mut self, register: Register, value: Value) {
        let value = match value {
            _ if register.is_gpr64() => value,
            Value::Constant(n) if register.is_gpr32() => Value::Constant(u64::from(n as u32)),
            _ => Value::Unknown,
        };
        if register.full_register() == Register::RSP {
            let place = self.as_stack_pointer(value);
            self.state.close_request();
            return self.set_sp(place);
        }
        if let Value::Stack(place) = value {
            // A prologue computes `rsp - frame` only to compare it.
            let next = || self.image.instruction(self.instruction.next_ip());
            if register != Register::R11 || self.image.runtime.tcb.limit_operand(&next()).is_none()
            {
                self.point_at(place);
            }
        }
        self.state.set(register, value);
    }

    fn as_stack_pointer(&mut self, value: Value) -> Place {
        let (instruction, sp) = (self.instruction, self.state.sp);
        let is_epilogue = match instruction.mnemonic() {
            Mnemonic::Mov => instruction.op1_register() == Register::RBP,
            Mnemonic::Lea => instruction.memory_base() == Register::RBP,
            other => other == Mnemonic::Leave,
        };
        let is_checked = self.state.cover.is_some();
        // With no alloca to undo, a compiler loads `rsp` only to end a frame or to jump.
        let is_assembly = is_checked && !self.has_alloca && !is_epilogue;
        match (value, self.state.request) {
            (Value::Stack(place), _) => {
                // The new stack is an array in this very frame.
                if is_assembly && instruction.mnemonic() == Mnemonic::Mov && place.most > sp.most {
                    self.frame.foreign_exit = Some(instruction.ip());
                }
                place
            }
            (Value::Requested(offset), Some(request)) => {
                request.place(offset).unwrap_or(request.from.unbounded())
            }
            // A kernel's threads all leave by the same few instructions, so one that is resumed
            // here stands as deep as this one. A new stack has at least the reserve.
            _ if self.image.runtime.is_port && !(is_epilogue && is_checked) => {
                (self.state.is_switching, self.state.has_switched) = (false, true);
                self.frame.foreign_exit = Some(instruction.ip());
                sp
            }
            _ => {
                let foreign = Place::top_of(Origin::Foreign(instruction.ip()));
                let own = (sp.origin == Origin::Entry && !sp.dynamic).then_some(sp);
                self.state.left = own.or(self.state.left).filter(|_| is_assembly);
                // In a checked function this is no jump, but the end of a frame that was never made.
                if is_epilogue && is_checked {
                    self.use_foreign(foreign);
                }
                foreign
            }
        }
    }

    fn set_sp(&mut self, place: Place) {
        let old = std::mem::replace(&mut self.state.sp, place);
        if !place.is_within(old) {
            self.record(place, Callee::None);
        }
    }

    /// For an instruction that the proof has no rule for.
    fn forget_results(&mut self, info: &InstructionInfo, increment: i32) {
        for used in info
            .used_registers()
            .iter()
            .filter(|used| is_write(used.access()))
        {
            if used.register() != Register::RSP || increment == 0 {
                self.write(used.register(), Value::Unknown);
            }
        }
        if self.instruction.mnemonic() == Mnemonic::Enter {
            self.state
                .set(Register::RBP, Value::Stack(self.state.sp.offset(-8)));
        }
        if increment != 0 {
            self.set_sp(self.state.sp.offset(increment.into()));
        }
        if self.instruction.op0_kind() == OpKind::Memory && is_write(info.op0_access()) {
            self.assign(0, Value::Unknown);
        }
    }
}

fn is_write(access: OpAccess) -> bool {
    use OpAccess::{CondWrite, ReadCondWrite, ReadWrite, Write};
    matches!(access, Write | CondWrite | ReadWrite | ReadCondWrite)
}
