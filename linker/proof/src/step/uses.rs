//! What an instruction uses: the stack, its function's arguments, and the scratch registers.

use iced_x86::{InstructionInfo, Mnemonic, OpAccess, OpKind, Register};

use super::{Step, is_write};
use crate::frame::{Callee, Cause, Use};
use crate::place::{Origin, Place};
use crate::state::Value;

/// How far below `rsp` a function may keep data.
const RED_ZONE: i64 = 128;

impl Step<'_> {
    /// Notes that the stack is in use down to `place`, where `callee` takes over.
    pub fn record(&mut self, place: Place, callee: Callee) {
        let callee = match place.origin {
            Origin::Foreign(_) if place.most >= 0 && callee == Callee::None => return,
            // A foreign stack is not ours to prove. But the assembly may have loaded the thread's own
            // again, where it was left, so the use must fit there.
            Origin::Foreign(_) if let (Some(left), Some(at)) = (self.state.left, place.least) => {
                self.frame.foreign_exit = Some(self.instruction.ip());
                return self.record(left.offset(at.min(0)), callee);
            }
            Origin::Foreign(_) => Callee::Unbounded(Cause::Foreign),
            _ if place.dynamic => Callee::Unbounded(Cause::Dynamic),
            _ => callee,
        };
        let (address, cover) = (self.instruction.ip(), self.state.cover);
        if let Callee::Direct(target) = callee
            && self.state.incoming_r10
        {
            self.frame.hands_on_r10.push(target);
        }
        // Of a run of pushes, only the last matters.
        self.frame.uses.pop_if(|last| {
            (last.callee, last.cover) == (Callee::None, cover) && last.place.is_within(place)
        });
        self.frame.uses.push(Use {
            address,
            place,
            cover,
            callee,
            repeats: false,
        });
    }

    /// Notes a pointer to `place`, through which the code may reach any byte of that object.
    pub(super) fn point_at(&mut self, place: Place) {
        if place.origin == Origin::Entry && place.most >= 0 {
            self.frame.arguments = u64::MAX;
        }
        self.use_foreign(place);
        // An address beyond the red zone is biased by an index, and is not itself used.
        self.reach(place, RED_ZONE);
    }

    /// Code that only passes through an unknown stack pointer, as a jump does, reads from it at
    /// most. Anything else may be a frame of unknown depth.
    pub(super) fn use_foreign(&mut self, place: Place) {
        if matches!(place.origin, Origin::Foreign(_)) && self.state.left.is_none() {
            self.record(place, Callee::Unbounded(Cause::Foreign));
        }
    }

    /// Notes a use of `place` if it is below `rsp`, by no more than `at_most`.
    fn reach(&mut self, place: Place, at_most: i64) {
        let sp = self.state.sp;
        if place.origin == sp.origin && place.most < sp.most {
            let below = sp.most.saturating_sub(place.most).min(at_most);
            self.record(sp.offset(-below), Callee::None);
        }
    }

    pub(super) fn watch_memory(&mut self, info: &InstructionInfo) {
        let instruction = self.instruction;
        let displacement = instruction.memory_displacement64() as i64;
        let (base, index) = (instruction.memory_base(), instruction.memory_index());
        let place = match (self.state.get(base), self.state.get(index)) {
            _ if instruction.mnemonic() == Mnemonic::Nop => return,
            (Value::Stack(place), _) | (_, Value::Stack(place)) => place.offset(displacement),
            _ => return,
        };
        if instruction.op0_kind() == OpKind::Memory && is_write(info.op0_access()) {
            self.use_foreign(place);
            // With its return address replaced, the function's `ret` is a jump through a pointer.
            let replaces = matches!(instruction.mnemonic(), Mnemonic::Mov | Mnemonic::Xchg);
            if replaces
                && place == Place::ENTRY
                && index == Register::None
                && !self.image.runtime.text.contains(&instruction.ip())
            {
                self.record(place, Callee::Pointer);
            }
        }
        if index != Register::None {
            // The index may carry the address into the arguments, wherever it starts.
            self.frame.arguments = u64::MAX;
            self.point_at(place);
        } else if instruction.mnemonic() != Mnemonic::Lea {
            self.reach(place, i64::MAX);
            if place.origin == Origin::Entry && place.most >= 8 {
                let end = place.most as u64 - 8 + instruction.memory_size().size() as u64;
                self.frame.arguments = self.frame.arguments.max(end);
            }
        }
    }

    /// gcc's check leaves the address of a variadic function's stack arguments in `r11`. In the large
    /// position-independent model, its next instruction overwrites that with the distance to the GOT.
    pub(super) fn watch_variadic_pointer(&mut self) {
        let (image, instruction) = (self.image, self.instruction);
        if (instruction.mnemonic(), instruction.op1_register()) == (Mnemonic::Mov, Register::R11)
            && let (Value::Constant(distance), Some(got)) =
                (self.state.get(Register::R11), image.runtime.got)
            && self.state.cover.is_some()
            && (image.function(instruction.ip()))
                .is_some_and(|it| it.range.contains(&got.wrapping_sub(distance)))
        {
            self.frame.lost_arguments = Some(instruction.ip());
        }
    }

    pub(super) fn watch_scratch_registers(&mut self, info: &InstructionInfo) {
        let scratch = info.used_registers().iter().filter_map(|used| {
            let index = [Register::R10, Register::R11]
                .iter()
                .position(|&register| register == used.register().full_register())?;
            Some((index, used.access()))
        });
        for (index, access) in scratch.clone() {
            if matches!(access, OpAccess::Read | OpAccess::ReadWrite) {
                self.frame.static_chain |= index == 0 && self.state.incoming_r10;
                self.frame.keeps_scratch |= self.state.stale[index];
            }
        }
        for (index, _) in scratch.filter(|&(_, access)| is_write(access)) {
            self.state.incoming_r10 &= index != 0;
            self.state.stale[index] = false;
        }
    }
}
