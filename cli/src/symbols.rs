//! Gives the addresses in a guest's backtraces their names and source lines.

use std::cell::OnceCell;
use std::fmt::Write;
use std::path::Path;

use addr2line::gimli::{self, EndianSlice, LittleEndian};
use anyhow::Result;
use object::{Object, ObjectSection, ObjectSymbol, SymbolKind};
use stacklet_unwind::Thunks;

/// An image's debug information. Most runs need none, so it is read on first use.
pub struct Symbols<'a> {
    pub image: &'a [u8],
    loaded: OnceCell<Option<Loaded<'a>>>,
}

/// A place in the source, as far as it is known.
pub struct Source {
    pub function: Option<String>,
    pub file: Option<String>,
    pub line: Option<u32>,
}

struct Loaded<'a> {
    dwarf: Option<addr2line::Context<EndianSlice<'a, LittleEndian>>>,
    /// The address, size and name of each function, sorted.
    functions: Vec<(u64, u64, &'a str)>,
    thunks: Thunks,
}

impl<'a> Symbols<'a> {
    pub fn new(image: &'a [u8]) -> Self {
        Self {
            image,
            loaded: OnceCell::new(),
        }
    }

    /// What the code at `address` is: the innermost inlined function first, the real one last.
    pub fn locate(&self, address: u64) -> Vec<Source> {
        let loaded = self.loaded.get_or_init(|| Loaded::read(self.image).ok());
        loaded
            .as_ref()
            .map_or_else(Vec::new, |it| it.locate(address))
    }

    /// The lines to print for the guest's record of one frame: its number, and an address in hex.
    pub fn describe(&self, record: &str) -> String {
        let (number, address) = record.trim().split_once(' ').unwrap_or(("?", record));
        let mut label = format!("{:>4}:", printable(number));
        let sources = u64::from_str_radix(address, 16).map(|address| self.locate(address));
        let sources = sources.unwrap_or_default();
        let unnamed = format!("0x{}", printable(address));
        if sources.is_empty() {
            return format!("{label} {unnamed}\n");
        }

        let mut text = String::new();
        for (index, source) in sources.iter().enumerate() {
            let function = source.function.as_deref().unwrap_or(&unnamed);
            text += &format!("{label} {}", printable(function));
            if index + 1 < sources.len() {
                text += " (inlined)";
            }
            if let Some(file) = &source.file {
                let _ = write!(text, " at {}", printable(&shorten(file)));
            }
            if let Some(line) = source.line {
                let _ = write!(text, ":{line}");
            }
            text.push('\n');
            label = " ".repeat(label.len());
        }
        text
    }
}

impl<'a> Loaded<'a> {
    fn read(bytes: &'a [u8]) -> Result<Self> {
        let image = object::read::elf::ElfFile64::<object::LittleEndian>::parse(bytes)?;
        let dwarf = gimli::Dwarf::load(|id| {
            let section = image.section_by_name(id.name());
            let data = section.and_then(|section| section.data().ok());
            Ok::<_, gimli::Error>(EndianSlice::new(data.unwrap_or_default(), LittleEndian))
        });
        let functions = image.symbols().filter(|s| s.kind() == SymbolKind::Text);
        let mut functions: Vec<_> = functions
            .filter_map(|s| Some((s.address(), s.size(), s.name().ok()?)))
            .collect();
        functions.sort();
        Ok(Self {
            dwarf: dwarf.and_then(addr2line::Context::from_dwarf).ok(),
            functions,
            thunks: Thunks::of_image(bytes)?,
        })
    }

    fn locate(&self, address: u64) -> Vec<Source> {
        let address = self.thunks.resolve(address);
        let before = self
            .functions
            .partition_point(|(start, ..)| *start <= address);
        let Some((start, _, name)) = self.functions[..before]
            .last()
            .filter(|(start, size, _)| address - start < *size)
        else {
            // Debug information places the code that the link has dropped at address 0.
            return Vec::new();
        };
        let mut sources = self.inlined_at(address).unwrap_or_default();
        // A check has no line of its own, so it takes that of the function's start.
        if sources.last().is_none_or(|source| source.line.is_none()) {
            let is_better = |at_start: &Vec<Source>| at_start.len() == 1 && sources.len() <= 1;
            sources = self.inlined_at(*start).filter(is_better).unwrap_or(sources);
        }
        // Line tables alone do not give a function's path, but its symbol does. In C, a dot starts
        // what was added to name a part or a variant of the function.
        let name = match rustc_demangle::try_demangle(name) {
            Ok(name) => format!("{name:#}"),
            Err(_) => name
                .split_once('.')
                .filter(|(own, _)| !own.is_empty())
                .map_or(*name, |(own, _)| own)
                .into(),
        };
        let (file, line) = sources.pop().map_or((None, None), |it| (it.file, it.line));
        sources.push(Source {
            function: Some(name),
            file,
            line,
        });
        sources
    }

    fn inlined_at(&self, address: u64) -> Option<Vec<Source>> {
        let frames = self.dwarf.as_ref()?.find_frames(address);
        let mut frames = frames.skip_all_loads().ok()?;
        let mut sources = Vec::new();
        while let Some(frame) = frames.next().ok()? {
            let name = frame.function.as_ref().and_then(|it| it.raw_name().ok());
            let location = frame.location.as_ref();
            sources.push(Source {
                function: name.as_deref().map(without_generics),
                file: location.and_then(|it| it.file).map(str::to_owned),
                line: location.and_then(|it| it.line),
            });
        }
        Some(sources)
    }
}

/// A Rust symbol as its source would name it. Any other is left as it is.
pub fn demangle(symbol: &str) -> String {
    format!("{:#}", rustc_demangle::demangle(symbol))
}

/// The name of an inlined function. Line tables give it unmangled, with all its type arguments.
fn without_generics(name: &str) -> String {
    match name.split_once('<') {
        Some((plain, _)) if !plain.is_empty() => plain.into(),
        _ => demangle(name),
    }
}

/// Keeps text from an image or a guest from steering the terminal.
pub fn printable(text: &str) -> String {
    text.replace(char::is_control, "?")
}

/// A path without the current folder, or without the hash under which Rust's library was built.
pub fn shorten(file: &str) -> String {
    let in_library = file
        .strip_prefix("/rustc/")
        .and_then(|rest| rest.split_once('/'));
    let here = std::env::current_dir().unwrap_or_default();
    match (in_library, Path::new(file).strip_prefix(here)) {
        (Some((_, path)), _) => path.into(),
        (None, Ok(relative)) => relative.display().to_string(),
        (None, Err(_)) => file.into(),
    }
}
