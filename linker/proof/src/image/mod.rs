//! The ELF file: its bytes by address, its functions, and the notes on them.

mod runtime;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use iced_x86::{Decoder, DecoderOptions, Instruction};
use object::read::elf::{ElfFile64, ElfSection64, SectionHeader};
use object::{Architecture, LittleEndian, ObjectKind, SymbolKind, elf};
use object::{Object, ObjectSection, ObjectSymbol};

use crate::relative::Addends;
use crate::{Error, HANDLER_ALIAS, PORT};
pub use runtime::Runtime;

pub type Elf<'a> = ElfFile64<'a, LittleEndian>;

/// The bitcode step names each unchecked function whose calls may be given checks like this.
const REDIRECTABLE_ALIAS: &str = "__stacklet_redirectable.";

/// A loaded section that has bytes in the file.
pub struct Section<'a> {
    pub name: &'a str,
    pub address: u64,
    pub bytes: &'a [u8],
    pub executable: bool,
    writable: bool,
    file_offset: usize,
}

impl Section<'_> {
    pub fn range(&self) -> Range<u64> {
        self.address..self.address + self.bytes.len() as u64
    }
}

/// A named run of code. Those of an image do not overlap.
pub struct Function<'a> {
    pub name: &'a str,
    pub range: Range<u64>,
    /// Whether it is an unchecked function that we compiled, and whose calls we may redirect.
    pub redirectable: bool,
    /// Whether its symbol says that it is a function. One from assembly often does not.
    pub is_typed: bool,
}

impl Function<'_> {
    /// The function that this is the rarely run part of. Only that one jumps here.
    pub fn cold_part_of(&self) -> Option<&str> {
        let (parent, rest) = self.name.rsplit_once(".cold")?;
        let numbered = rest.bytes().all(|c| c == b'.' || c.is_ascii_digit());
        numbered.then_some(parent)
    }
}

/// The records of `.stacklet.proof`: a kind, an address and a number of bytes.
pub mod record {
    pub const BYTES: usize = 24;

    pub const SWITCH: u64 = 1;
    pub const ENTRY: u64 = 2;
    pub const RESUME: u64 = 3;
    pub const HANDLER: u64 = 4;
    pub const STARTUP: u64 = 5;
}

/// What a kernel's author or its compiler has said of some code.
#[derive(Default)]
pub struct Words {
    pub handlers: BTreeSet<u64>,
    pub startup: BTreeSet<u64>,
}

/// A record of `.stacklet.proof`, on an instruction whose effect the code alone does not show.
#[derive(Clone, Copy)]
pub enum Note {
    /// It moves to a stack with so many bytes, or with 0 to a place above the limit.
    Switch(u64),
    /// From it on, the code resumes another context.
    Resume,
}

pub struct Image<'a> {
    pub elf: Elf<'a>,
    pub sections: Vec<Section<'a>>,
    pub functions: Vec<Function<'a>>,
    pub runtime: Runtime,
    pub notes: BTreeMap<u64, Note>,
    /// Where hardware or a loader enters, and with how many bytes of stack.
    pub entries: BTreeMap<u64, u64>,
    pub words: Words,
    pub addends: Addends,
}

impl<'a> Image<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        if !bytes.starts_with(&elf::ELFMAG) {
            return Err(Error::unreadable("this is not an ELF file"));
        }
        // The class, the byte order and the machine, before anything that depends on them.
        if bytes.len() >= 20 && (bytes[4..6] != [2, 1] || bytes[18..20] != [62, 0]) {
            return Err(Error::unreadable("this ELF is not for x86-64"));
        }
        let elf = Elf::parse(bytes).map_err(damaged)?;
        let is_program = match elf.kind() {
            ObjectKind::Dynamic => elf.symbol_by_name(PORT).is_some(),
            kind => kind == ObjectKind::Executable,
        };
        if !is_program || elf.architecture() != Architecture::X86_64 {
            return Err(Error::unreadable("this ELF is not a static executable"));
        }
        if elf.symbols().next().is_none() {
            return Err(Error::unreadable("this ELF is stripped of its symbols"));
        }
        let mut image = Self {
            runtime: Runtime::find(&elf)?,
            sections: load_sections(&elf)?,
            addends: Addends::read(&elf)?,
            words: Words::default(),
            elf,
            functions: Vec::new(),
            notes: BTreeMap::new(),
            entries: BTreeMap::new(),
        };
        image.find_functions();
        image.read_notes()?;
        Ok(image)
    }

    fn find_functions(&mut self) {
        let mut symbols = Vec::new();
        for symbol in self.elf.symbols() {
            let typed = symbol.kind() == SymbolKind::Text && !is_untyped(&symbol);
            let name = symbol.name().unwrap_or("?");
            // Assembly often exports a function without giving it a type.
            let exported = is_untyped(&symbol) && symbol.is_global() && !is_marker(name);
            let start = symbol.address();
            if name.starts_with(HANDLER_ALIAS) {
                self.words
                    .handlers
                    .extend(self.code_section(start).map(|_| start));
            } else if let Some(section) = self.code_section(start).filter(|_| typed || exported) {
                let end = start.saturating_add(symbol.size()).min(section.range().end);
                symbols.push((start, end, typed, name, section.range().end));
            }
        }
        // Of several names for one address, the first in this order stands for all.
        symbols.sort_unstable_by_key(|&(start, end, typed, name, _)| {
            let alias = name.starts_with(REDIRECTABLE_ALIAS);
            (start, alias, !typed, u64::MAX - end, name)
        });
        let mut sized_end = 0;
        for (start, end, typed, name, section_end) in symbols {
            let redirectable = name.starts_with(REDIRECTABLE_ALIAS);
            match self.functions.last_mut() {
                Some(last) if last.range.start == start => last.redirectable |= redirectable,
                _ if !typed && start < sized_end => {}
                last => {
                    if let Some(last) = last {
                        last.range.end = last.range.end.min(start);
                    }
                    sized_end = end;
                    self.functions.push(Function {
                        name: name.strip_prefix(REDIRECTABLE_ALIAS).unwrap_or(name),
                        range: start..if end > start { end } else { section_end },
                        redirectable,
                        is_typed: typed,
                    });
                }
            }
        }
    }

    fn read_notes(&mut self) -> Result<(), Error> {
        let Some(section) = self.elf.section_by_name(".stacklet.proof") else {
            return Err(Error::unreadable("the section .stacklet.proof is missing"));
        };
        let (words, _) = section.data().map_err(damaged)?.as_chunks::<8>();
        for record in words.as_chunks::<3>().0 {
            let [kind, address, bytes] = record.map(u64::from_le_bytes);
            match kind {
                // Room for more, or the link has collected this code.
                ..=record::RESUME if address == 0 => {}
                _ if self.code_section(address).is_none() => {}
                record::SWITCH => _ = self.notes.insert(address, Note::Switch(bytes)),
                record::ENTRY => _ = self.entries.insert(address, bytes),
                record::RESUME => _ = self.notes.insert(address, Note::Resume),
                record::HANDLER => _ = self.words.handlers.insert(address),
                record::STARTUP => _ = self.words.startup.insert(address),
                _ => return Err(damaged(format!("a note of unknown kind {kind}"))),
            }
        }
        Ok(())
    }

    fn section(&self, address: u64) -> Option<&Section<'a>> {
        let after = self.sections.partition_point(|s| s.address <= address);
        let section = &self.sections[after.checked_sub(1)?];
        section.range().contains(&address).then_some(section)
    }

    pub fn code_section(&self, address: u64) -> Option<&Section<'a>> {
        self.section(address).filter(|section| section.executable)
    }

    /// The bytes from `address` to the end of its section.
    pub fn bytes(&self, address: u64) -> &'a [u8] {
        let tail = |section: &Section<'a>| &section.bytes[(address - section.address) as usize..];
        self.section(address).map_or(&[], tail)
    }

    pub fn file_range(&self, address: u64, length: usize) -> Option<Range<usize>> {
        let section = self.section(address)?;
        let start = section.file_offset + (address - section.address) as usize;
        (length <= self.bytes(address).len()).then_some(start..start + length)
    }

    /// The word at `address` once the image is loaded where it was linked.
    pub fn word(&self, address: u64) -> Option<u64> {
        let address = self.addends.of(address).unwrap_or(address);
        Some(u64::from_le_bytes(*self.bytes(address).first_chunk()?))
    }

    /// The word at `address`, if the program cannot change it.
    pub fn constant(&self, address: u64) -> Option<u64> {
        let section = self.section(address)?;
        let fixed = !section.writable || section.name.starts_with(".got");
        self.word(address).filter(|_| fixed)
    }

    pub fn decoder(&self, address: u64) -> Decoder<'a> {
        Decoder::with_ip(64, self.bytes(address), address, DecoderOptions::NONE)
    }

    pub fn instruction(&self, address: u64) -> Instruction {
        self.decoder(address).decode()
    }

    /// All that the function which holds `address` decodes to, in the order of their addresses.
    pub fn instructions_of(&self, address: u64) -> Vec<Instruction> {
        let range = self.function(address).map_or(0..0, |it| it.range.clone());
        let all = self.decoder(range.start).into_iter();
        all.take_while(|it| it.ip() < range.end).collect()
    }

    /// Whether a call to `target` is one to an undefined weak function, and faults.
    pub fn is_missing(&self, target: u64) -> bool {
        target == 0 && self.code_section(0).is_none()
    }

    pub fn function_index(&self, address: u64) -> Option<usize> {
        let after = self.functions.partition_point(|f| f.range.start <= address);
        let index = after.checked_sub(1)?;
        (address < self.functions[index].range.end).then_some(index)
    }

    pub fn function(&self, address: u64) -> Option<&Function<'a>> {
        Some(&self.functions[self.function_index(address)?])
    }

    /// Whether a function is entered at `address`, as opposed to a label or a cold part.
    pub fn starts_function(&self, address: u64) -> bool {
        self.function(address)
            .is_some_and(|f| f.range.start == address && f.cold_part_of().is_none())
    }
}

pub fn damaged(cause: impl std::fmt::Display) -> Error {
    Error::unreadable(format!("this ELF is truncated or damaged ({cause})"))
}

pub fn is_untyped(symbol: &object::read::elf::ElfSymbol64<'_, '_, LittleEndian>) -> bool {
    symbol.elf_symbol().st_type() == elf::STT_NOTYPE
}

/// Whether an untyped symbol marks the edge of a section, where a function lies only by chance.
pub fn is_marker(name: &str) -> bool {
    name.starts_with('_')
        && (name.ends_with("_start") || name.ends_with("_end"))
        && name != "_start"
}

pub fn is_loaded(section: &ElfSection64<'_, '_, LittleEndian>) -> bool {
    let flags = section.elf_section_header().sh_flags(LittleEndian);
    flags.contains(elf::SHF_ALLOC)
}

fn load_sections<'a>(elf: &Elf<'a>) -> Result<Vec<Section<'a>>, Error> {
    let mut sections = Vec::new();
    for section in elf.sections().filter(is_loaded) {
        let Some((offset, size @ 1..)) = section.file_range() else {
            continue;
        };
        // The slack keeps the end of any instruction from wrapping.
        if section
            .address()
            .checked_add(size)
            .is_none_or(|end| end > u64::MAX - 64)
        {
            return Err(damaged("a section passes the end of memory"));
        }
        let flags = section.elf_section_header().sh_flags(LittleEndian);
        sections.push(Section {
            name: section.name().map_err(damaged)?,
            address: section.address(),
            bytes: section.data().map_err(damaged)?,
            executable: flags.contains(elf::SHF_EXECINSTR),
            writable: flags.contains(elf::SHF_WRITE),
            file_offset: offset as usize,
        });
    }
    sections.sort_by_key(|section| section.address);
    if sections.is_sorted_by(|a, b| a.range().end <= b.address) {
        Ok(sections)
    } else {
        Err(damaged("two sections overlap"))
    }
}
