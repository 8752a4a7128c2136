//! The thunks that repairs add after linking. They have no unwind or debug information, but need
//! none: a thunk never moves the stack pointer and ends in a jump, so it stands for the jump's target.

use std::ops::Range;

use iced_x86::{Decoder, DecoderOptions};

use crate::{Elf, Error, Section};

/// Each stretch of an image's thunks, with the address that it jumps to.
pub struct Thunks(Vec<(Range<u64>, u64)>);

impl Thunks {
    /// Decodes the thunks of a repaired `image`.
    pub fn of_image(image: &[u8]) -> Result<Self, Error> {
        Self::read(&Elf::parse(image)?)
    }

    pub(crate) fn read(elf: &Elf) -> Result<Self, Error> {
        let Section { address, data, .. } = Section::named(elf, ".stacklet.thunks")?;
        let mut start = address;
        let instructions = Decoder::with_ip(64, data, address, DecoderOptions::NONE).into_iter();
        let stretches = instructions.filter(|jump| jump.is_jmp_near()).map(|jump| {
            let start = std::mem::replace(&mut start, jump.next_ip());
            (start..jump.next_ip(), jump.near_branch_target())
        });
        Ok(Self(stretches.collect()))
    }

    pub(crate) fn stretches(&self) -> impl Iterator<Item = Range<u64>> {
        self.0.iter().map(|(stretch, _)| stretch.clone())
    }

    /// The address outside the thunks that `address` stands for, which may be itself.
    pub fn resolve(&self, address: u64) -> u64 {
        let target = |address: &u64| {
            let index = self.0.partition_point(|(thunk, _)| thunk.end <= *address);
            let (thunk, target) = self.0.get(index)?;
            thunk.contains(address).then_some(*target)
        };
        let chain = std::iter::successors(Some(address), target);
        chain.take(self.0.len() + 1).last().unwrap_or(address)
    }
}
