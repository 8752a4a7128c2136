//! Repairs inside a function: of its prologue's check, and of its long jumps.

use std::ops::Range;

use iced_x86::{Code, Instruction, Register};

use super::patch::JMP_BYTES;
use super::thunks::{Guard, is_movable};
use super::{Plan, immediate};
use crate::frame::Frame;

/// `lea r11, [rsp + ...]`, before its four bytes of displacement.
pub const LEA_R11_FROM_RSP: &[u8] = &[0x4c, 0x8d, 0x9c, 0x24];

impl Plan<'_> {
    /// Makes the check of `frame` cover `bytes`, on both its paths.
    pub(super) fn raise_check(&mut self, frame: &Frame, bytes: i64) -> Option<()> {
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
        if image.bytes(lea).starts_with(LEA_R11_FROM_RSP) && keeps_slow_path {
            self.patches.write(lea + 4, &(-bytes).to_le_bytes());
        } else {
            let thunk = self.thunks.frame_guard(&guard, bytes);
            self.patches
                .displace(prologue.compare..guard.compare.next_ip(), thunk)?;
        }
        Some(())
    }

    pub(super) fn guard_long_jump(&mut self, run: &Range<u64>) -> Option<()> {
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
        self.patches.displace(all[first].ip()..run.end, thunk)
    }

    /// The instructions in `range`, if they fill it and none of them branches.
    fn straight_run(&self, range: Range<u64>) -> Option<Vec<Instruction>> {
        let decoder = self.program.image().decoder(range.start);
        let inside = |next: &Instruction| next.ip() < range.end && is_movable(next);
        let run: Vec<_> = decoder.into_iter().take_while(inside).collect();
        (run.last()?.next_ip() == range.end).then_some(run)
    }
}
