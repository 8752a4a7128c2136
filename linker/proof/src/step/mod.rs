//! What one instruction does to the state, and what it shows about the frame.

mod compare;
mod uses;

use iced_x86::{Instruction, InstructionInfo, Mnemonic, OpAccess, OpKind, Register};

pub use self::compare::{LIMIT, limit_operand};
use crate::frame::{Callee, Frame};
use crate::image::Image;
use crate::place::{Origin, Place};
use crate::pointers::Pointers;
use crate::state::{Request, State, Value};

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
            (Mnemonic::Call | Mnemonic::Ret | Mnemonic::Iretq | Mnemonic::Jmp, _) => {}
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
        match (instruction.memory_index(), instruction.memory_index_scale()) {
            (Register::None, _) => base,
            (index, 1) if matches!(base, Value::Unknown | Value::Copy(_)) => {
                self.add(self.state.get(index), base)
            }
            _ => self.add(base, Value::Unknown),
        }
    }

    fn add(&self, a: Value, b: Value) -> Value {
        let is_table = |address| self.pointers.tables.contains_key(&address);
        match (a, b) {
            (Value::Constant(a), Value::Constant(b)) => Value::Constant(a.wrapping_add(b)),
            (Value::Constant(n), other) | (other, Value::Constant(n)) => match other {
                Value::Stack(place) => Value::Stack(place.offset(n as i64)),
                Value::Requested(offset) => Value::Requested(offset.saturating_add(n as i64)),
                Value::InTable(_) if n == 0 => other,
                _ if n != 0 && is_table(n) => Value::InTable(n),
                _ => Value::Unknown,
            },
            _ => Value::Unknown,
        }
    }

    fn arithmetic(&mut self) -> Value {
        if self.takes_requested_size() {
            return Value::Requested(0);
        }
        let may_be_size = self.has_alloca
            && self.instruction.op0_register() != Register::RSP
            && self.instruction.op1_kind() == OpKind::Register;
        match (
            self.instruction.mnemonic(),
            self.operand(0),
            self.operand(1),
        ) {
            // A size in a register may be constant only in the first turn of a loop.
            (Mnemonic::Sub, a, Value::Constant(n))
                if !(may_be_size && a == Value::Stack(self.state.sp)) =>
            {
                self.add(a, Value::Constant(n.wrapping_neg()))
            }
            (Mnemonic::Sub, Value::Stack(_), Value::Stack(_)) => Value::Unknown,
            (Mnemonic::Sub, Value::Stack(place), _) => {
                // The operand may be the size of the alloca before.
                self.state.close_request();
                let size = self.identify(1);
                self.state.start_request(place, size)
            }
            (Mnemonic::And, Value::Stack(place), Value::Constant(mask))
                if (mask as i64) < 0
                    && mask != 1 << 63
                    && mask.wrapping_neg().is_power_of_two() =>
            {
                Value::Stack(place.align(mask.wrapping_neg() as i64))
            }
            (Mnemonic::Sub | Mnemonic::And, Value::Requested(_), _) => {
                let from = self
                    .state
                    .request
                    .map_or(self.state.sp, |request| request.from);
                self.state.start_request(from, Value::Unknown)
            }
            (Mnemonic::Add, a, b) => match self.add(a, b) {
                Value::Unknown if self.instruction.op0_register() == Register::RSP => {
                    Value::Stack(self.state.sp.unbounded())
                }
                sum => sum,
            },
            _ => Value::Unknown,
        }
    }

    /// The result, if this aligns a stack address through the low 8 or 16 bits of its register.
    /// gcc writes `and rsp, -256` as `xor spl, spl`.
    fn aligned_in_part(&self) -> Option<Place> {
        let instruction = self.instruction;
        let part = instruction.op0_register();
        let is_high_byte = (Register::AH..=Register::BH).contains(&part);
        if !(part.is_gpr8() || part.is_gpr16()) || is_high_byte {
            return None;
        }
        let Value::Stack(place) = self.state.get(part.full_register()) else {
            return None;
        };
        let kept = match (instruction.mnemonic(), instruction.try_immediate(1)) {
            (Mnemonic::And, Ok(mask)) => mask,
            (Mnemonic::Mov, Ok(0)) => 0,
            (Mnemonic::Xor, _) if part == instruction.op1_register() => 0,
            _ => return None,
        };
        let alignment = (kept | u64::MAX << (8 * part.size())).wrapping_neg();
        alignment
            .is_power_of_two()
            .then(|| place.align(alignment as i64))
    }

    /// Whether this lowers `rsp` by the size that was just checked, as gcc does below -O2.
    fn takes_requested_size(&self) -> bool {
        let is_ours =
            |request: &Request| request.floor.is_some() && request.from.most == self.state.sp.most;
        let Some(request) = self.state.request.filter(is_ours) else {
            return false;
        };
        let size = match (self.instruction.mnemonic(), self.operand(1)) {
            (Mnemonic::Sub, size) => size,
            (Mnemonic::Add, Value::Constant(n)) => Value::Constant(n.wrapping_neg()),
            _ => Value::Unknown,
        };
        self.instruction.op0_register() == Register::RSP
            && (size == Value::RequestedSize
                || (matches!(size, Value::Constant(_)) && size == request.size))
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
            let next = self.instruction.next_ip();
            if register != Register::R11 || limit_operand(&self.image.instruction(next)).is_none() {
                self.point_at(place);
            }
        }
        self.state.set(register, value);
    }

    fn as_stack_pointer(&mut self, value: Value) -> Place {
        match (value, self.state.request) {
            (Value::Stack(place), _) => place,
            (Value::Requested(offset), Some(request)) => {
                request.place(offset).unwrap_or(request.from.unbounded())
            }
            _ => {
                let instruction = self.instruction;
                let foreign = Place::top_of(Origin::Foreign(instruction.ip()));

                let is_epilogue = match instruction.mnemonic() {
                    Mnemonic::Mov => instruction.op1_register() == Register::RBP,
                    Mnemonic::Lea => instruction.memory_base() == Register::RBP,
                    other => other == Mnemonic::Leave,
                };
                // In a checked function this is no jump, but the end of a frame that was never made.
                if is_epilogue && self.state.cover.is_some() {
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
