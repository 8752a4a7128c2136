//! The section and its tables. All is checked once, so that nothing can fail afterwards.

#![deny(unsafe_code)]

use core::fmt;

use super::Record;

const VERSION: u8 = 3;
const FUNCTION_BYTES: usize = 24;

/// What is wrong with a section. Each `at` counts bytes from its start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the variants describe their fields")]
pub enum ParseError {
    /// A table has a version other than 3.
    Version { at: usize, version: u8 },
    /// The section ends within what starts at `at`.
    Truncated { at: usize },
    /// A table's functions do not claim exactly the records that it has.
    RecordCount { at: usize },
    /// A location is of none of the five kinds.
    LocationKind { at: usize, kind: u8 },
    /// A location names a constant that its table does not have.
    ConstantIndex { at: usize, index: u32 },
}

impl fmt::Display for ParseError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Version { at, version } => write!(
                f,
                "the table at byte {at} has version {version}, and only {VERSION} is known"
            ),
            Self::Truncated { at } => write!(f, "the section ends within the entry at byte {at}"),
            Self::RecordCount { at } => write!(
                f,
                "the table at byte {at} and its functions disagree on the number of records"
            ),
            Self::LocationKind { at, kind } => {
                write!(f, "the location at byte {at} has the unknown kind {kind}")
            }
            Self::ConstantIndex { at, index } => write!(
                f,
                "the location at byte {at} names constant {index}, which its table lacks"
            ),
        }
    }
}

impl core::error::Error for ParseError {}

/// A position in a section.
#[derive(Clone, Copy, Debug)]
pub(super) struct Reader<'a> {
    pub section: &'a [u8],
    pub at: usize,
}

impl<'a> Reader<'a> {
    /// Takes `count` entries of `N` bytes.
    pub fn entries<const N: usize>(&mut self, count: usize) -> Result<&'a [[u8; N]], ParseError> {
        let rest = self.section.get(self.at..).unwrap_or_default();
        let entries = rest.as_chunks().0.get(..count);
        let entries = entries.ok_or(ParseError::Truncated { at: self.at })?;
        self.at += count * N;
        Ok(entries)
    }

    pub fn entry<const N: usize>(&mut self) -> Result<&'a [u8; N], ParseError> {
        Ok(&self.entries(1)?[0])
    }

    /// Skips the padding up to a multiple of 8.
    pub fn align(&mut self) -> Result<(), ParseError> {
        self.entries::<1>(self.at.wrapping_neg() % 8).map(drop)
    }
}

/// The `N` bytes at `offset` in an entry.
pub(super) fn field<const N: usize>(entry: &[u8], offset: usize) -> [u8; N] {
    core::array::from_fn(|index| entry[offset + index])
}

/// A whole `.llvm_stackmaps` section that is known to be well formed.
#[derive(Clone, Copy, Debug, Default)]
pub struct StackMaps<'a> {
    section: &'a [u8],
}

impl<'a> StackMaps<'a> {
    /// Checks `section`, in time linear in its size. It allocates and copies nothing.
    pub fn parse(section: &'a [u8]) -> Result<Self, ParseError> {
        let mut reader = Reader { section, at: 0 };
        while reader.at < section.len() {
            Table::read(&mut reader)?;
        }
        Ok(Self { section })
    }

    /// The tables, of which an image has one for each object with stack maps.
    pub fn tables(self) -> impl Iterator<Item = Table<'a>> {
        let section = self.section;
        let mut reader = Reader { section, at: 0 };
        core::iter::from_fn(move || Table::read(&mut reader).ok())
    }

    /// The records of all tables, in section order.
    pub fn records(self) -> impl Iterator<Item = Record<'a>> {
        self.tables().flat_map(Table::records)
    }
}

/// The stack maps of one object.
#[derive(Clone, Copy, Debug)]
pub struct Table<'a> {
    at: usize,
    functions: &'a [[u8; FUNCTION_BYTES]],
    pub(super) constants: &'a [[u8; 8]],
    record_count: u32,
    first_record: Reader<'a>,
}

impl<'a> Table<'a> {
    /// Reads all that comes before the records.
    pub(super) fn read_head(reader: &mut Reader<'a>) -> Result<Self, ParseError> {
        let at = reader.at;
        // Other versions have other headers, so the version is judged before the length.
        if let Some(&version) = reader.section.get(at).filter(|&&byte| byte != VERSION) {
            return Err(ParseError::Version { at, version });
        }
        let header = reader.entry::<16>()?;
        let count = |offset| u32::from_le_bytes(field(header, offset));
        Ok(Self {
            at,
            functions: reader.entries(count(4) as usize)?,
            constants: reader.entries(count(8) as usize)?,
            record_count: count(12),
            first_record: *reader,
        })
    }

    fn read(reader: &mut Reader<'a>) -> Result<Self, ParseError> {
        let table = Self::read_head(reader)?;
        let claimed = table
            .functions()
            .try_fold(0, |sum: u64, function| sum.checked_add(function.records));
        if claimed != Some(table.record_count.into()) {
            return Err(ParseError::RecordCount { at: table.at });
        }
        for function in table.owners() {
            Record::read(reader, table, function)?.check()?;
        }
        Ok(table)
    }

    /// For each record in turn, the index of its function.
    fn owners(self) -> impl Iterator<Item = usize> {
        let counts = self.functions().map(|function| function.records as usize);
        counts
            .enumerate()
            .flat_map(|(index, count)| core::iter::repeat_n(index, count))
    }

    pub(super) fn function(self, index: usize) -> Option<Function> {
        self.functions.get(index).map(Function::decode)
    }

    /// Where the table starts in its section.
    pub fn position(self) -> usize {
        self.at
    }

    /// The functions that have records.
    pub fn functions(self) -> impl ExactSizeIterator<Item = Function> {
        self.functions.iter().map(Function::decode)
    }

    /// The constants that are too large for a location.
    pub fn constants(self) -> impl ExactSizeIterator<Item = u64> {
        self.constants.iter().copied().map(u64::from_le_bytes)
    }

    /// The records, function by function.
    pub fn records(self) -> impl Iterator<Item = Record<'a>> {
        let mut reader = self.first_record;
        self.owners()
            .map_while(move |function| Record::read(&mut reader, self, function).ok())
    }
}

/// A function that has records.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Function {
    /// Its address. In an object that is not yet linked, this is 0.
    pub address: u64,
    /// The bytes of its frame, or `None` if it has a dynamic alloca or realigns its stack.
    pub stack_size: Option<u64>,
    /// How many records it has.
    pub records: u64,
}

impl Function {
    fn decode(entry: &[u8; FUNCTION_BYTES]) -> Self {
        let word = |offset| u64::from_le_bytes(field(entry, offset));
        Self {
            address: word(0),
            stack_size: Some(word(8)).filter(|&size| size != u64::MAX),
            records: word(16),
        }
    }
}
