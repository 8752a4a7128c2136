//! Indexes the stack map records, and adds what LLVM leaves out of them.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use object::{Object, ObjectSection};
use stacklet::stackmap::StackMaps;
use stacklet::walk::format::{PointEntry, PointKind, fill_with_nops};

use crate::{Edit, Elf, Error, Section};

const NOTES: &str = ".stacklet.patch";

/// What an intrinsic's call says and its record does not.
///
/// Only the id passes from one to the other, and programs may repeat ids. So code generation sees
/// the note's [`key`](Self::key) in the id's place, and [`fill`](crate::fill) puts the id back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Note {
    /// The program's own id.
    pub id: u64,
    /// The size of the patch point or shadow.
    pub bytes: u32,
    /// How many arguments a patch point's call has.
    pub arguments: u32,
    /// Which intrinsic it is, with which calling convention.
    pub kind: PointKind,
}

impl Note {
    /// A number that stands for the note in every object.
    pub fn key(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.hash(&mut hasher);
        hasher.finish()
    }

    /// Assembly that puts the note in an object, in a section that is not loaded.
    pub fn assembly(&self) -> String {
        format!(
            ".pushsection {NOTES}, \"\", @progbits\n.quad {}, {}, {}, {}, {}\n.popsection\n",
            self.key(),
            self.id,
            self.bytes,
            self.arguments,
            self.kind as u32,
        )
    }

    fn decode(words: &[[u8; 8]; 5]) -> Option<(u64, Self)> {
        use PointKind::*;
        let [key, id, bytes, arguments, kind] = words.map(u64::from_le_bytes);
        let kinds = [
            StackMap,
            Call,
            AnyRegister,
            AnyRegisterWithResult,
            OtherConvention,
        ];
        let note = Self {
            id,
            bytes: bytes.try_into().ok()?,
            arguments: arguments.try_into().ok()?,
            kind: kinds.into_iter().find(|&known| known as u64 == kind)?,
        };
        Some((key, note))
    }
}

/// The entries for all records, sorted, and the changes that they need in the image.
pub(crate) fn index(elf: &Elf, section: Section) -> Result<(Vec<PointEntry>, Vec<Edit>), Error> {
    let (words, _) = Section::named(elf, NOTES)?.data.as_chunks();
    let notes = words.as_chunks().0.iter().filter_map(Note::decode);
    let notes: HashMap<u64, Note> = notes.collect();

    let (mut entries, mut edits) = (Vec::new(), Vec::new());
    let stack_maps = StackMaps::parse(section.data).map_err(Error::StackMaps)?;
    for record in stack_maps.records() {
        let note = notes.get(&record.id()).copied().unwrap_or(Note {
            id: record.id(),
            bytes: 0,
            arguments: 0,
            kind: PointKind::Foreign,
        });
        let [_, _, at] = record.position();
        edits.push((section.offset + at, note.id.to_le_bytes().into()));
        if !matches!(note.kind, PointKind::Foreign | PointKind::StackMap) {
            edits.extend(move_call_to_end(
                elf,
                record.address(),
                note.bytes as usize,
            )?);
        }
        entries.push(PointEntry {
            address: record.address(),
            target: 0.into(),
            position: record.position().map(|part| part as u32),
            bytes: note.bytes,
            arguments: note.arguments,
            kind: note.kind,
        });
    }
    entries.sort_by_key(|entry| (entry.address, entry.bytes));
    Ok((entries, edits))
}

/// LLVM starts a patch point with `movabs r11, target; call r11`, and pads behind that. With the
/// padding before the call, a thread that is in the call returns past all that may be patched.
fn move_call_to_end(elf: &Elf, address: u64, bytes: usize) -> Result<Option<Edit>, Error> {
    const LOAD_BYTES: usize = 10;
    const CALL_R11: [u8; 3] = [0x41, 0xff, 0xd3];

    let is_here = |section: &Section| section.addresses().contains(&address);
    let sections = elf.sections().filter(|section| section.address() != 0);
    let mut sections = sections.filter_map(|section| Section::read(&section).ok());
    let found = sections.find(is_here).and_then(|section| {
        let start = (address - section.address) as usize;
        let code = section.data[start..].get(..bytes)?;
        Some((section.offset + start, code))
    });
    let outside = || {
        Error::Image(format!(
            "the patch point at {address:#x} is outside the code"
        ))
    };
    let (offset, code) = found.ok_or_else(outside)?;
    if !code.starts_with(&[0x49, 0xbb]) || code.get(LOAD_BYTES..LOAD_BYTES + 3) != Some(&CALL_R11) {
        return Ok(None);
    }
    let mut rest = vec![0; bytes - LOAD_BYTES - CALL_R11.len()];
    fill_with_nops(&mut rest);
    rest.extend(CALL_R11);
    Ok(Some((offset + LOAD_BYTES, rest)))
}
