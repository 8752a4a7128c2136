//! The pointers of a position-independent image.
//!
//! A loader writes each of them anew, from the addend of its relocation. So the addend is what the
//! proof must read, as the word itself may be 0 in the file, and what a repair must change.

use std::collections::HashMap;

use object::elf::{self, Rela64};
use object::read::elf::{Rela, SectionHeader};
use object::{LittleEndian, Object, ObjectSection};

use crate::Error;
use crate::image::{Elf, damaged, is_loaded};

type Relocation = Rela64<LittleEndian>;

/// For the address of each such word, that of its addend.
pub struct Addends(HashMap<u64, u64>);

impl Addends {
    pub fn read(elf: &Elf<'_>) -> Result<Self, Error> {
        let mut addends = HashMap::new();
        for section in elf.sections().filter(is_loaded) {
            let table = section.elf_section_header().rela(LittleEndian, elf.data());
            let (relocations, _) = table
                .map_err(damaged)?
                .unwrap_or((&[], object::SectionIndex(0)));
            for (index, relocation) in relocations.iter().enumerate() {
                if relocation.r_type(LittleEndian, false) == elf::R_X86_64_RELATIVE {
                    let offset = index * size_of::<Relocation>()
                        + std::mem::offset_of!(Relocation, r_addend);
                    let addend = section.address().wrapping_add(offset as u64);
                    addends.insert(relocation.r_offset(LittleEndian), addend);
                }
            }
        }
        Ok(Self(addends))
    }

    pub fn of(&self, word: u64) -> Option<u64> {
        self.0.get(&word).copied()
    }
}
