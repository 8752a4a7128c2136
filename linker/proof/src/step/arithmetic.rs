//! Sums, differences and masks of stack addresses, sizes and tables.

use iced_x86::{Mnemonic, OpKind, Register};

use super::Step;
use crate::place::Place;
use crate::state::{Comparison, Operand, Request, Value};

impl Step<'_> {
    pub(super) fn add(&self, a: Value, b: Value) -> Value {
        let is_table = |address| self.pointers.tables.contains_key(&address);
        match (a, b) {
            (Value::Constant(a), Value::Constant(b)) => Value::Constant(a.wrapping_add(b)),
            (Value::Constant(n), other) | (other, Value::Constant(n)) => match other {
                Value::Stack(place) => Value::Stack(place.offset(n as i64)),
                Value::Requested(offset) => Value::Requested(offset.saturating_add(n as i64)),
                Value::AtMost(bound) if !is_table(n) => {
                    bound.checked_add(n).map_or(Value::Unknown, Value::AtMost)
                }
                Value::InTable(_) if n == 0 => other,
                _ if n != 0 && is_table(n) => Value::InTable(n),
                _ => Value::Unknown,
            },
            _ => Value::Unknown,
        }
    }

    pub(super) fn arithmetic(&mut self) -> Value {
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
                self.state.flags = Some(Comparison {
                    address: self.instruction.ip(),
                    value: Value::Stack(place),
                    with: Operand::Size,
                    swapped: false,
                });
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
            (Mnemonic::And, bounded @ Value::AtMost(_), _) => bounded,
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
    pub(super) fn aligned_in_part(&self) -> Option<Place> {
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
}
