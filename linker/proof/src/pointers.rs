//! Every pointer to code in the image: to functions, and to labels inside them.
//!
//! Relocations say only where to look. What a pointer holds is read from the final bytes.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use iced_x86::{Code, Register};
use object::{Object, ObjectSection, ObjectSymbol, RelocationFlags, RelocationTarget, elf};

use crate::Error;
use crate::image::{Image, is_loaded, is_marker, is_untyped};
use crate::sweep::Sweep;

/// Sections that describe code to unwinders and collectors. Nothing calls through them.
const DESCRIPTIONS: [&str; 4] = [
    ".eh_frame",
    ".gcc_except_table",
    ".llvm_stackmaps",
    "__patchable_function_entries",
];

/// Bytes of the image that hold an address, less `base`.
#[derive(Clone, Copy)]
pub struct Site {
    pub address: u64,
    /// 8, or 4 for a field that is extended with its sign.
    pub width: usize,
    pub base: u64,
}

impl Site {
    fn new(address: u64, width: usize, base: u64) -> Self {
        Self {
            address,
            width,
            base,
        }
    }

    fn target(self, image: &Image<'_>) -> Option<u64> {
        let stored = match self.width {
            4 => i32::from_le_bytes(*image.bytes(self.address).first_chunk()?) as u64,
            _ => image.word(self.address)?,
        };
        Some(self.base.wrapping_add(stored))
    }
}

#[derive(Default)]
pub struct Pointers {
    /// The functions and thunks whose address is taken, and where.
    pub functions: BTreeMap<u64, Vec<Site>>,
    /// The other places in code whose address is taken.
    pub labels: BTreeSet<u64>,
    /// Each run of pointers to code in data, by the address that code knows it under.
    pub tables: HashMap<u64, Vec<u64>>,
    /// The functions that have stack maps, and so may be patched at run time.
    pub patchable: HashSet<u64>,
}

impl Pointers {
    pub fn find(image: &Image<'_>, sweep: &Sweep) -> Result<Self, Error> {
        let mut found = Found::default();
        found.read_relocations(image)?;
        found.read_instructions(image, sweep);
        for section in image.sections.iter().filter(|s| s.name.starts_with(".got")) {
            let slots = section.range().step_by(8);
            found.sites.extend(slots.map(|slot| Site::new(slot, 8, 0)));
        }
        found.read_resolvers(image);
        let Found {
            mut sites,
            mut relative,
            ..
        } = found;

        // A table starts at an address that something refers to, and ends before the next such.
        let starts: HashSet<u64> = sites.iter().filter_map(|site| site.target(image)).collect();
        relative.sort_unstable();
        let (mut table, mut next) = (None, 0);
        for (address, width) in relative {
            table = if starts.contains(&address) {
                Some(address)
            } else {
                table.filter(|_| address == next)
            };
            sites.push(Site::new(address, width, table.unwrap_or(address)));
            next = address.wrapping_add(width as u64);
        }

        sites.sort_unstable_by_key(|site| site.address);
        let maps = image.elf.section_by_name(".llvm_stackmaps");
        let listed = maps.iter().flat_map(ObjectSection::relocations);
        let mut pointers = Self {
            patchable: listed
                .filter_map(|(address, _)| image.word(address))
                .collect(),
            ..Self::default()
        };
        let mut table = None;
        for site in sites {
            let target = site.target(image);
            let Some(target) = target.filter(|&to| image.code_section(to).is_some()) else {
                continue;
            };
            if image.starts_function(target) || image.runtime.thunks.contains(&target) {
                pointers.functions.entry(target).or_default().push(site);
            } else {
                pointers.labels.insert(target);
            }
            table = if starts.contains(&site.address) {
                Some(site.address)
            } else {
                table.filter(|_| site.address == next)
            };
            if let Some(table) = table {
                pointers.tables.entry(table).or_default().push(target);
            }
            next = site.address + site.width as u64;
        }
        Ok(pointers)
    }
}

#[derive(Default)]
struct Found {
    sites: Vec<Site>,
    /// Relative pointers in data, whose base is not yet known, with their widths.
    relative: Vec<(u64, usize)>,
    /// Fields that hold the edge of a section, which must not pass for the function there.
    markers: HashSet<u64>,
}

impl Found {
    fn read_relocations(&mut self, image: &Image<'_>) -> Result<(), Error> {
        let got = image.runtime.got.unwrap_or(0);
        let mut code_has_relocations = false;
        for section in image.elf.sections().filter(is_loaded) {
            if DESCRIPTIONS.contains(&section.name().unwrap_or_default()) {
                continue;
            }
            let code = image.code_section(section.address()).is_some();
            // A kernel's script may put read-only data after the code, in the same section.
            let inside = section.address()..section.address().saturating_add(section.size());
            let mut functions = image
                .functions
                .iter()
                .filter(|it| it.is_typed && inside.contains(&it.range.start));
            let data_start = functions
                .next_back()
                .filter(|_| image.runtime.is_port)
                .map(|last| last.range.end);
            for (address, relocation) in section.relocations() {
                code_has_relocations |= code;
                let is_branch = matches!(image.bytes(address.wrapping_sub(1)), [0xe8 | 0xe9, ..]);
                let code = code && (is_branch || data_start.is_none_or(|start| address < start));
                let RelocationFlags::Elf { r_type } = relocation.flags() else {
                    continue;
                };
                if let RelocationTarget::Symbol(index) = relocation.target()
                    && let Ok(symbol) = image.elf.symbol_by_index(index)
                    && is_untyped(&symbol)
                    && symbol.name().is_ok_and(is_marker)
                {
                    self.markers.insert(address);
                    continue;
                }
                let mut site = |width, base| self.sites.push(Site::new(address, width, base));
                match r_type {
                    elf::R_X86_64_64 => site(8, 0),
                    // Between 2 and 4 GiB, this undoes the extension with the sign.
                    elf::R_X86_64_32
                        if matches!(image.bytes(address), [_, _, _, 0x80..=0xff, ..]) =>
                    {
                        site(4, 1 << 32)
                    }
                    elf::R_X86_64_32S | elf::R_X86_64_32 => site(4, 0),
                    elf::R_X86_64_GOTOFF64 | elf::R_X86_64_PLTOFF64 => site(8, got),
                    elf::R_X86_64_PC64 if !code => self.relative.push((address, 8)),
                    elf::R_X86_64_PC64 => site(8, address),
                    elf::R_X86_64_PC32 | elf::R_X86_64_PLT32 if !code => {
                        self.relative.push((address, 4));
                    }
                    // The link may have turned the load from the GOT into an immediate.
                    elf::R_X86_64_GOTPCRELX | elf::R_X86_64_REX_GOTPCRELX => {
                        if let [0x81 | 0xc7 | 0xf7, 0xc0..=0xff, ..] =
                            image.bytes(address.wrapping_sub(2))
                        {
                            site(4, 0);
                        }
                    }
                    _ => {}
                }
            }
        }
        if !code_has_relocations {
            let cause = "this ELF has lost its relocations, which show where pointers to code are";
            return Err(Error::unreadable(cause));
        }
        Ok(())
    }

    /// The resolver of an indirect function is called at start-up, through the addend of a relocation.
    fn read_resolvers(&mut self, image: &Image<'_>) {
        for section in image
            .sections
            .iter()
            .filter(|s| s.name.starts_with(".rela"))
        {
            for entry in section.range().step_by(24) {
                if image.word(entry + 8) == Some(elf::R_X86_64_IRELATIVE.0.into()) {
                    self.sites.push(Site::new(entry + 16, 8, 0));
                }
            }
        }
    }

    fn read_instructions(&mut self, image: &Image<'_>, sweep: &Sweep) {
        for instruction in &sweep.addresses {
            let end = instruction.next_ip();
            // This is how a thunk or a prologue names a body to the runtime. No pointer comes of it.
            let takes_it = |to| Some(to) == image.runtime.fnptr || image.runtime.takes_body(to);
            let handed_over = instruction.op0_register() == Register::R11
                && takes_it(image.instruction(end).near_branch_target());
            if !handed_over && !self.markers.contains(&(end - 4)) {
                let relative = instruction.code() == Code::Lea_r64_m;
                let base = if relative { end } else { 0 };
                self.sites.push(Site::new(end - 4, 4, base));
            }
        }
    }
}
