//! Fills an image's `.stacklet.unwind` section, after linking.
//!
//! With that table a guest walks its stacks and finds its stack maps without a DWARF reader of its
//! own. `stacklet::walk::format` has the layout.

#![forbid(unsafe_code)]

mod functions;
mod points;
mod rows;
mod thunks;

use std::fmt;
use std::ops::Range;

use object::read::elf::ElfFile64;
use object::{LittleEndian, Object, ObjectSection};
use stacklet::stackmap::ParseError;

pub use points::Note;
pub use stacklet::walk::format::PointKind;
pub use thunks::Thunks;

const SECTION: &str = ".stacklet.unwind";

type Elf<'a> = ElfFile64<'a, LittleEndian>;

/// Why the table was not filled.
#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// The section is too small. Link again, and give it this many bytes.
    NeedsBytes(u64),
    /// The image is not as our link makes it.
    Image(String),
    /// `.eh_frame` cannot be read.
    Unwind(gimli::Error),
    /// `.llvm_stackmaps` cannot be read.
    StackMaps(ParseError),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const REMEDY: &str = "rebuild the prebuilt objects among the inputs";
        match self {
            Self::NeedsBytes(bytes) => write!(f, "{SECTION} needs {bytes} bytes"),
            Self::Image(problem) => write!(f, "cannot fill {SECTION}: {problem}"),
            Self::Unwind(error) => write!(f, "cannot read .eh_frame: {error}; {REMEDY}"),
            Self::StackMaps(error) => write!(f, "cannot read .llvm_stackmaps: {error}; {REMEDY}"),
        }
    }
}

impl std::error::Error for Error {}

impl From<object::Error> for Error {
    fn from(error: object::Error) -> Self {
        Self::Image(error.to_string())
    }
}

impl From<gimli::Error> for Error {
    fn from(error: gimli::Error) -> Self {
        Self::Unwind(error)
    }
}

/// A section's contents, and where they are in memory and in the file.
#[derive(Clone, Copy, Default)]
struct Section<'a> {
    address: u64,
    offset: usize,
    data: &'a [u8],
}

impl<'a> Section<'a> {
    /// The section called `name`, or an empty one.
    fn named(elf: &Elf<'a>, name: &str) -> Result<Self, Error> {
        let section = elf.section_by_name(name);
        section.map_or(Ok(Self::default()), |section| Self::read(&section))
    }

    fn read(section: &impl ObjectSection<'a>) -> Result<Self, Error> {
        Ok(Self {
            address: section.address(),
            offset: section.file_range().unwrap_or_default().0 as usize,
            data: section.data()?,
        })
    }

    fn addresses(&self) -> Range<u64> {
        self.address..self.address.saturating_add(self.data.len() as u64)
    }
}

/// Bytes to write at an offset in the file.
type Edit = (usize, Vec<u8>);

/// Writes the table into the linked `image`, and finishes the stack maps and patch points that
/// [`Note`]s describe. After an error the image is unchanged.
pub fn fill(image: &mut [u8]) -> Result<(), Error> {
    for (offset, bytes) in plan(&Elf::parse(image)?)? {
        image[offset..][..bytes.len()].copy_from_slice(&bytes);
    }
    Ok(())
}

fn plan(elf: &Elf) -> Result<Vec<Edit>, Error> {
    let section = elf.section_by_name(SECTION);
    let section = section.ok_or_else(|| Error::Image("the linker script lacks it".into()))?;
    let section = Section::read(&section)?;
    let stack_maps = Section::named(elf, ".llvm_stackmaps")?;
    let (points, mut edits) = points::index(elf, stack_maps)?;
    let rows = rows::evaluate(elf)?;
    let functions = functions::list(elf)?;

    let header = [
        rows.base,
        rows.release_blocks,
        stack_maps.address,
        stack_maps.data.len() as u64,
        points.len() as u64,
        rows.rows.len() as u64,
        rows.saves.len() as u64,
        functions.len() as u64,
    ];
    let mut table: Vec<u8> = header.into_iter().flat_map(u64::to_le_bytes).collect();
    for point in points {
        table.extend(point.address.to_le_bytes());
        table.extend(point.target.into_inner().to_le_bytes());
        let rest = [point.bytes, point.arguments, point.kind as u32];
        table.extend(
            [point.position, rest]
                .as_flattened()
                .iter()
                .flat_map(|word| word.to_le_bytes()),
        );
    }
    for function in &functions {
        functions::write(function, &mut table);
    }
    for row in rows.rows {
        table.extend(row.start.to_le_bytes());
        table.extend(row.cfa_offset.to_le_bytes());
        table.extend([row.cfa_register, row.kind as u8]);
        table.extend(row.saves.to_le_bytes());
    }
    for save in rows.saves.as_flattened() {
        table.extend([save.kind as u8, save.register]);
        table.extend(save.offset.to_le_bytes());
    }

    if table.len() > section.data.len() {
        return Err(Error::NeedsBytes(table.len() as u64));
    }
    edits.push((section.offset, table));
    Ok(edits)
}
