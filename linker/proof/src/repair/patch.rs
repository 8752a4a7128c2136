//! Changes to an image, collected while it is borrowed and then applied together.

use std::collections::BTreeMap;
use std::ops::Range;

use iced_x86::Instruction;

use super::assembler::{Assembler, INT3};
use crate::Error;
use crate::image::{Image, damaged};
use crate::pointers::Site;

/// The length of a jump that reaches any code.
pub const JMP_BYTES: u64 = 5;

/// New bytes, by address.
#[derive(Default)]
pub struct Patches(BTreeMap<u64, Vec<u8>>);

impl Patches {
    pub fn write(&mut self, address: u64, bytes: &[u8]) {
        self.0.insert(address, bytes.to_vec());
    }

    /// Makes a pointer lead to `target`.
    pub fn point(&mut self, site: Site, target: u64) {
        self.write(
            site.address,
            &target.wrapping_sub(site.base).to_le_bytes()[..site.width],
        );
    }

    /// Makes a call or a jump for which [`is_far_reaching`] holds go to `target`.
    pub fn redirect(&mut self, branch: &Instruction, target: u64) {
        let base = branch.next_ip();
        self.point(
            Site {
                address: base - 4,
                width: 4,
                base,
            },
            target,
        );
    }

    /// Replaces some whole instructions, of at least [`JMP_BYTES`], with a jump to `target`.
    pub fn displace(&mut self, code: Range<u64>, target: u64) -> Option<()> {
        let mut jump = Assembler::new(code.start);
        jump.jump(target);
        let mut bytes = jump.finish().ok()?;
        bytes.resize((code.end - code.start) as usize, INT3);
        self.write(code.start, &bytes);
        Some(())
    }

    /// Finds where in the file each patch goes.
    pub fn locate(self, image: &Image<'_>) -> Result<Located, Error> {
        let with_addends = self.0.into_iter().flat_map(|(address, bytes)| {
            let addend = image.addends.of(address).filter(|_| bytes.len() == 8);
            addend
                .into_iter()
                .chain([address])
                .map(move |it| (it, bytes.clone()))
        });
        let located = with_addends.map(|(address, bytes)| {
            let range = image.file_range(address, bytes.len());
            Ok((
                range.ok_or_else(|| damaged(format!("no bytes at {address:#x}")))?,
                bytes,
            ))
        });
        located.collect::<Result<_, _>>().map(Located)
    }
}

pub struct Located(Vec<(Range<usize>, Vec<u8>)>);

impl Located {
    pub fn apply(self, file: &mut [u8]) {
        for (range, bytes) in self.0 {
            file[range].copy_from_slice(&bytes);
        }
    }
}

/// Whether this is a direct call or jump with a 32-bit displacement.
pub fn is_far_reaching(branch: &Instruction) -> bool {
    branch.is_call_near() || branch.is_jmp_near() || branch.is_jcc_near()
}
