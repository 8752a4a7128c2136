//! The GNU note sections by which an object speaks to the linker.

use std::mem::offset_of;

use anyhow::{Context, Result, bail, ensure};
use object::elf::{self, FileHeader64, SectionHeader64};
use object::read::archive::ArchiveFile;
use object::read::elf::{FileHeader, SectionHeader};
use object::{FileKind, LittleEndian as Le};

type Header = SectionHeader64<Le>;

/// What the notes of an object or archive call for.
#[derive(Default)]
pub(crate) struct Notes {
    /// gcc asks for this when it puts a nested function's trampoline on the stack.
    pub wants_executable_stack: bool,
    /// The file offsets of the section headers that mark code as split-stack.
    split_stack_headers: Vec<usize>,
}

impl Notes {
    pub fn read(file: &[u8]) -> Result<Self> {
        let mut notes = Self::default();
        match FileKind::parse(file) {
            Ok(FileKind::Archive) => {
                for member in ArchiveFile::parse(file)?.members() {
                    let member = member?;
                    let data = member.data(file)?;
                    // Rust's archives also hold metadata and bitcode.
                    if data.starts_with(&elf::ELFMAG) {
                        notes.read_object(data, member.file_range().0 as usize)?;
                    }
                }
            }
            Ok(FileKind::Elf64) => notes.read_object(file, 0)?,
            _ if file == b"!<arch>\n" => {}
            _ => bail!("it is neither an x86-64 ELF object nor an archive"),
        }
        Ok(notes)
    }

    fn read_object(&mut self, data: &[u8], offset_in_file: usize) -> Result<()> {
        let header = FileHeader64::<Le>::parse(data).context("it is a damaged ELF file")?;
        ensure!(
            header.e_machine(Le) == elf::EM_X86_64,
            "it is not x86-64 code"
        );
        ensure!(
            header.e_type(Le) == elf::ET_REL,
            "it is a program or a shared library, not an object"
        );
        let sections = header.sections(Le, data)?;
        for (index, section) in sections.enumerate() {
            match sections.section_name(Le, section)? {
                b".note.GNU-stack" => {
                    self.wants_executable_stack |=
                        section.sh_flags(Le).contains(elf::SHF_EXECINSTR);
                }
                b".note.GNU-split-stack" | b".note.GNU-no-split-stack" => {
                    let table = offset_in_file + header.e_shoff(Le) as usize;
                    self.split_stack_headers
                        .push(table + index.0 * size_of::<Header>());
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Hides the split-stack notes, and returns whether there were any. With them, the linker would
    /// send every caller of unchecked code, even of `memcpy`, down the slow path for good.
    pub fn hide_split_stack(&self, file: &mut [u8]) -> bool {
        for header in &self.split_stack_headers {
            file[header + offset_of!(Header, sh_name)..][..4].fill(0);
        }
        !self.split_stack_headers.is_empty()
    }
}
