//! One record: an instruction, and where its live values are.

#![deny(unsafe_code)]

use super::parse::{Reader, field};
use super::{Function, ParseError, Table};

const HEADER_BYTES: usize = 16;
const LOCATION_BYTES: usize = 12;

/// What the compiler noted at one stack map or patch point.
#[derive(Clone, Copy, Debug)]
pub struct Record<'a> {
    /// Where its table starts, its function's index there, and where the record itself starts.
    position: [usize; 3],
    function: Function,
    constants: &'a [[u8; 8]],
    header: &'a [u8; HEADER_BYTES],
    locations: &'a [[u8; LOCATION_BYTES]],
    live_outs: &'a [[u8; 4]],
}

impl<'a> Record<'a> {
    pub(super) fn read(
        reader: &mut Reader<'a>,
        table: Table<'a>,
        function: usize,
    ) -> Result<Self, ParseError> {
        let position = [table.position(), function, reader.at];
        let unowned = ParseError::RecordCount { at: position[0] };
        let header = reader.entry()?;
        let locations = reader.entries(u16::from_le_bytes(field(header, 14)).into())?;
        reader.align()?;
        let count = u16::from_le_bytes(field(reader.entry::<4>()?, 2));
        let live_outs = reader.entries(count.into())?;
        reader.align()?;
        Ok(Self {
            position,
            function: table.function(function).ok_or(unowned)?,
            constants: table.constants,
            header,
            locations,
            live_outs,
        })
    }

    /// Finds a record again from its [`position`](Self::position), without a search.
    pub(super) fn at(section: &'a [u8], [table, function, at]: [usize; 3]) -> Option<Self> {
        let table = Table::read_head(&mut Reader { section, at: table }).ok()?;
        Self::read(&mut Reader { section, at }, table, function).ok()
    }

    /// What the link step keeps in its index of the records.
    #[doc(hidden)]
    pub fn position(&self) -> [usize; 3] {
        self.position
    }

    pub(super) fn check(&self) -> Result<(), ParseError> {
        (0..self.locations.len()).try_for_each(|index| self.decode(index).map(drop))
    }

    fn decode(&self, index: usize) -> Result<Location, ParseError> {
        let at = self.position[2] + HEADER_BYTES + index * LOCATION_BYTES;
        let entry = &self.locations[index];
        let size = u16::from_le_bytes(field(entry, 2));
        let register = u16::from_le_bytes(field(entry, 4));
        let offset = i32::from_le_bytes(field(entry, 8));
        Ok(match entry[0] {
            1 => Location::Register {
                size,
                register,
                offset,
            },
            2 => Location::Direct {
                size,
                register,
                offset,
            },
            3 => Location::Indirect {
                size,
                register,
                offset,
            },
            4 => Location::Constant {
                size,
                value: offset,
            },
            5 => {
                let index = offset.cast_unsigned();
                let value = self.constants.get(index as usize);
                let value = value.ok_or(ParseError::ConstantIndex { at, index })?;
                let value = u64::from_le_bytes(*value);
                Location::ConstantIndex { size, index, value }
            }
            kind => return Err(ParseError::LocationKind { at, kind }),
        })
    }

    /// The number that the program gave it. Several records may share one.
    pub fn id(&self) -> u64 {
        u64::from_le_bytes(field(self.header, 0))
    }

    /// The function that it is in.
    pub fn function(&self) -> Function {
        self.function
    }

    /// How far into its function it is. The split-stack check counts.
    pub fn offset(&self) -> u32 {
        u32::from_le_bytes(field(self.header, 8))
    }

    /// The address of its instruction.
    pub fn address(&self) -> u64 {
        self.function.address.wrapping_add(self.offset().into())
    }

    /// Where value number `index` is, if there are so many.
    pub fn location(&self, index: usize) -> Option<Location> {
        self.locations.get(index)?;
        self.decode(index).ok()
    }

    /// Where the values are, in the order in which the program listed them. An `anyregcc` patch
    /// point lists its result and its arguments first.
    pub fn locations(self) -> impl ExactSizeIterator<Item = Location> {
        let location = move |index| self.decode(index).expect("the section has been checked");
        (0..self.locations.len()).map(location)
    }

    /// The registers that code at a patch point must keep. A stack map lists none.
    pub fn live_outs(self) -> impl ExactSizeIterator<Item = LiveOut> {
        self.live_outs.iter().map(|entry| LiveOut {
            register: u16::from_le_bytes(field(entry, 0)),
            size: entry[3],
        })
    }
}

/// Where a value of `size` bytes is. Registers have their DWARF numbers: 0 to 7 are `rax`, `rdx`,
/// `rcx`, `rbx`, `rsi`, `rdi`, `rbp` and `rsp`, 8 to 15 are `r8` to `r15`, and 17 is `xmm0`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the variants describe their fields")]
pub enum Location {
    /// It is in `register`, from bit `offset` up.
    Register {
        size: u16,
        register: u16,
        offset: i32,
    },
    /// It is `register + offset`: the address of a local variable.
    Direct {
        size: u16,
        register: u16,
        offset: i32,
    },
    /// It is in memory, at `register + offset`.
    Indirect {
        size: u16,
        register: u16,
        offset: i32,
    },
    /// It is `value`.
    Constant { size: u16, value: i32 },
    /// It is `value`, the table's constant number `index`.
    ConstantIndex { size: u16, index: u32, value: u64 },
}

/// A register that is live after a patch point.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LiveOut {
    /// Its DWARF number.
    pub register: u16,
    /// How many of its bytes are live.
    pub size: u8,
}
