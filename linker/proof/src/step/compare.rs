//! Comparisons with the limit and with `rsp`, and what a branch learns from them.

use iced_x86::{ConditionCode, Register};

use super::Step;
use crate::frame::{Alloca, Prologue};
use crate::place::{Origin, Place};
use crate::state::{Comparison, Cover, Operand, Value};

impl Step<'_> {
    pub(super) fn compare(&mut self) {
        let instruction = self.instruction;
        let is_sp = |&index: &u32| instruction.op_register(index) == Register::RSP;
        let limit = self.image.runtime.tcb.limit_operand(instruction);
        let (with, index) = match (limit, (0..2).find(is_sp)) {
            (Some(index), _) => (Operand::Limit, 1 - index),
            (None, Some(index)) => (Operand::StackPointer, 1 - index),
            (None, None) => return self.compare_with_constant(),
        };
        let register = instruction.op_register(index);
        // However it was computed, it may be what an alloca asks for.
        if self.has_alloca
            && register.is_gpr64()
            && matches!(self.state.get(register), Value::Unknown | Value::Copy(_))
        {
            let request = self.state.start_request(self.state.sp, Value::Unknown);
            self.state.set(register, request);
        }
        self.state.flags = Some(Comparison {
            address: instruction.ip(),
            value: self.operand(index),
            with,
            swapped: index == 1,
        });
    }

    fn compare_with_constant(&mut self) {
        let instruction = self.instruction;
        let (register, value) = (
            instruction.op0_register(),
            self.state.get(instruction.op1_register()),
        );
        if register.is_gpr64() && matches!(value, Value::Constant(_)) {
            let (address, with) = (instruction.ip(), Operand::Register(register));
            self.state.flags = Some(Comparison {
                address,
                value,
                with,
                swapped: true,
            });
        }
    }

    /// The result of this `cmovb`, if it ends a `min` with a constant: `cmp a, b; cmovb b, a`.
    /// The bitcode step puts that in front of each alloca.
    pub(super) fn minimum(&self) -> Value {
        let instruction = self.instruction;
        let Some(flags) = self.state.flags else {
            return Value::Unknown;
        };
        let is_minimum = flags.with == Operand::Register(instruction.op1_register())
            && flags.value == self.operand(0)
            && self.image.instruction(flags.address).next_ip() == instruction.ip();
        match flags.value {
            Value::Constant(bound) if is_minimum => Value::AtMost(bound),
            _ => Value::Unknown,
        }
    }

    /// Adds what follows from this conditional branch being `taken`, or not.
    pub fn learn(&mut self, taken: bool) {
        use ConditionCode::{a, ae, b, be, e, g, ge, l, le, ne};
        let Some(flags) = self.state.flags else {
            return;
        };
        let condition = self.instruction.condition_code();
        let (at_least, at_most) = match (condition, taken) {
            (a | ae | g | ge, true) | (b | be | l | le, false) => (!flags.swapped, flags.swapped),
            (a | ae | g | ge, false) | (b | be | l | le, true) => (flags.swapped, !flags.swapped),
            (e, true) | (ne, false) => (true, true),
            _ => return,
        };
        let signed = matches!(condition, g | ge | l | le);
        let in_thunk = self.image.runtime.thunks.contains(&flags.address);
        let state = &mut *self.state;
        match (flags.with, flags.value, &mut state.request) {
            (Operand::Limit, Value::Stack(place), _) if at_least => self.pass(place, flags.address),
            // Once it is known to be above the limit, a small offset cannot wrap it.
            (Operand::Limit, Value::Requested(offset), Some(request))
                if at_least && (offset == 0 || request.floor.is_some()) =>
            {
                request.floor = request.floor.max(Some(offset.saturating_neg()));
                // A port's boot stack has a limit of 0, which a signed comparison puts above it.
                if signed && !self.image.runtime.is_port {
                    // Such a size cannot change the sign of an address, unless to make it negative.
                    request.below = matches!(request.size, Value::Constant(size) | Value::AtMost(size) if size < 3 << 61);
                }
                self.grant(flags.address);
            }
            (Operand::StackPointer, Value::Requested(0), Some(request)) if at_most && !signed => {
                request.below = true;
            }
            (Operand::Size, _, Some(request)) if at_least && !signed => request.below = true,
            // The exit or the next turn of a loop that probes the stack down to `place`.
            (Operand::StackPointer, Value::Stack(place), _)
                if at_most && place.origin == state.sp.origin && !place.dynamic && !in_thunk =>
            {
                let most = if at_least { place.most } else { state.sp.most };
                state.sp = Place { most, ..place };
            }
            _ => {}
        }
    }

    /// Notes that the request has passed the comparison at `compare`.
    fn grant(&mut self, compare: u64) {
        let Some(request) = self.state.request else {
            return;
        };
        if !self.image.runtime.text.contains(&compare) {
            self.frame.allocas.push(Alloca {
                compare,
                wraps: !request.below,
            });
        }
    }

    /// Notes that `place` has turned out not to be under the limit.
    fn pass(&mut self, place: Place, compare: u64) {
        let state = &mut *self.state;
        match place.exact() {
            Some(offset) if place.origin == Origin::Entry && state.sp == Place::ENTRY => {
                let bytes = offset.saturating_neg();
                if state.cover.is_none() {
                    self.frame.prologue = Some(Prologue { compare, bytes });
                }
                if state.cover.is_none_or(|cover| cover.bytes < bytes) {
                    state.cover = Some(Cover {
                        bytes,
                        large: false,
                    });
                }
            }
            // An alloca of no bytes.
            _ if place == state.sp => {}
            // One of a constant size.
            _ if !place.dynamic
                && state.sp.offset(place.most.saturating_sub(state.sp.most)) == place =>
            {
                let (from, wraps) = (state.sp, place.most > state.sp.most);
                let size = Value::Constant(from.most.wrapping_sub(place.most) as u64);
                let requested = state.start_request(from, size);
                state.substitute(Value::Stack(place), requested);
                if let Some(request) = &mut state.request {
                    (request.below, request.floor) = (!wraps, Some(0));
                }
                self.grant(compare);
            }
            _ => {}
        }
    }
}
