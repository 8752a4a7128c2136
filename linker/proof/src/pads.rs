//! Landing pads: the code that an unwinder runs in a frame whose callee has thrown.
//!
//! No jump leads to a pad. `.eh_frame` gives each function that has any an *LSDA*, whose table of
//! call sites says which pad serves which calls.

use std::ops::Range;

use addr2line::gimli::{self, CieOrFde, EhFrame, Pointer, Reader, UnwindSection, constants};
use addr2line::gimli::{BaseAddresses, DwEhPe, EndianSlice, LittleEndian, UnwindContext};

use crate::Error;
use crate::image::{Image, damaged};

type Bytes<'a> = EndianSlice<'a, LittleEndian>;

#[derive(Default)]
pub struct Pads {
    /// Runs of code with the pad of their calls, sorted.
    sites: Vec<(Range<u64>, u64)>,
    /// Runs of code with the bytes of arguments that are pushed there, sorted.
    pushed: Vec<(Range<u64>, u64)>,
}

impl Pads {
    pub fn find(image: &Image<'_>) -> Result<Self, Error> {
        let mut pads = Self::default();
        let frames = image.sections.iter().find(|it| it.name == ".eh_frame");
        if let Some(frames) = frames.filter(|_| image.runtime.may_unwind) {
            pads.read_frames(image, frames.address, frames.bytes)
                .map_err(|why| damaged(format!("its landing pads cannot be read: {why}")))?;
        }
        pads.sites.sort_by_key(|(code, _)| code.start);
        pads.pushed.sort_by_key(|(code, _)| code.start);
        Ok(pads)
    }

    pub fn all(&self) -> impl Iterator<Item = u64> {
        self.sites.iter().map(|&(_, pad)| pad)
    }

    /// The pad of the call that returns to `address`, and the bytes that the unwinder pops first.
    pub fn of_return(&self, address: u64) -> Option<(u64, i64)> {
        let find = |runs: &[(Range<u64>, u64)]| {
            let (code, value) =
                runs[..runs.partition_point(|(code, _)| code.start < address)].last()?;
            (address <= code.end).then_some(*value)
        };
        Some((find(&self.sites)?, find(&self.pushed).unwrap_or(0) as i64))
    }

    fn read_frames(&mut self, image: &Image<'_>, address: u64, bytes: &[u8]) -> gimli::Result<()> {
        let frames = EhFrame::new(bytes, LittleEndian);
        let bases = BaseAddresses::default().set_eh_frame(address);
        let mut context = UnwindContext::new();
        let mut entries = frames.entries(&bases);
        while let Some(entry) = entries.next()? {
            let CieOrFde::Fde(function) = entry else {
                continue;
            };
            let function = function.parse(EhFrame::cie_from_offset)?;
            let Some(lsda) = function.lsda().map(Pointer::direct).transpose()? else {
                continue;
            };
            if lsda == 0 {
                continue;
            }
            self.read_call_sites(image, lsda, function.initial_address())?;
            let mut rows = function.rows(&frames, &bases, &mut context)?;
            while let Some(row) = rows.next_row()? {
                let code = row.start_address()..row.end_address();
                if row.saved_args_size() != 0 && !code.is_empty() {
                    self.pushed.push((code, row.saved_args_size()));
                }
            }
        }
        Ok(())
    }

    fn read_call_sites(&mut self, image: &Image<'_>, lsda: u64, start: u64) -> gimli::Result<()> {
        let mut header = Bytes::new(image.bytes(lsda), LittleEndian);
        // Pads count from the function's start, unless they lie in another of its sections.
        let base = match DwEhPe(header.read_u8()?) {
            constants::DW_EH_PE_omit => start,
            encoding if encoding.application() == constants::DW_EH_PE_pcrel => {
                (lsda + 1).wrapping_add(number(&mut header, encoding.format())?)
            }
            encoding => number(&mut header, encoding)?,
        };
        // The table of types only tells the personality routine whether to land.
        if DwEhPe(header.read_u8()?) != constants::DW_EH_PE_omit {
            header.read_uleb128()?;
        }
        let encoding = DwEhPe(header.read_u8()?);
        let length = header.read_uleb128()?;
        let mut table = header.split(length as usize)?;
        while !table.is_empty() {
            let first = start.wrapping_add(number(&mut table, encoding)?);
            let end = first.wrapping_add(number(&mut table, encoding)?);
            let pad = number(&mut table, encoding)?;
            let _action = table.read_uleb128()?;
            if pad != 0 && first < end {
                self.sites.push((first..end, base.wrapping_add(pad)));
            }
        }
        Ok(())
    }
}

fn number(bytes: &mut Bytes<'_>, encoding: DwEhPe) -> gimli::Result<u64> {
    match encoding {
        constants::DW_EH_PE_uleb128 => bytes.read_uleb128(),
        constants::DW_EH_PE_udata4 => bytes.read_u32().map(u64::from),
        constants::DW_EH_PE_sdata4 => bytes.read_i32().map(|number| number as u64),
        constants::DW_EH_PE_absptr | constants::DW_EH_PE_udata8 | constants::DW_EH_PE_sdata8 => {
            bytes.read_u64()
        }
        _ => Err(gimli::Error::UnknownPointerEncoding(encoding)),
    }
}
