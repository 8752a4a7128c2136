//! Lists the functions of `.eh_frame` for an unwinder, with their personality routines.

use gimli::{
    BaseAddresses, CieOrFde, EhFrame, LittleEndian, Pointer, UnwindContext, UnwindSection,
};
use object::{Object, ObjectSection};
use stacklet::walk::format::FunctionEntry;

use crate::{Elf, Error, Section};

/// Only an image that has this can use the list.
const UNWINDER: &str = "_Unwind_Backtrace";

pub(crate) fn list(elf: &Elf) -> Result<Vec<FunctionEntry>, Error> {
    let mut list: Vec<FunctionEntry> = Vec::new();
    if elf.symbol_by_name(UNWINDER).is_none() {
        return Ok(list);
    }
    let section = Section::named(elf, ".eh_frame")?;
    let frames = EhFrame::new(section.data, LittleEndian);
    let bases = BaseAddresses::default().set_eh_frame(section.address);
    let mut context = UnwindContext::new();

    let mut entries = frames.entries(&bases);
    while let Some(entry) = entries.next()? {
        let CieOrFde::Fde(function) = entry else {
            continue;
        };
        let function = function.parse(EhFrame::cie_from_offset)?;
        let start = function.initial_address();
        let personality = resolve(elf, function.personality())?;
        let language_data = resolve(elf, function.lsda())?;
        let mut rows = function.rows(&frames, &bases, &mut context)?;
        while let Ok(Some(row)) = rows.next_row() {
            let bytes = row.end_address().wrapping_sub(row.start_address()) as u32;
            let pushed = row.saved_args_size() as u32;
            match list.last_mut() {
                Some(last) if (last.function, last.pushed) == (start, pushed) => {
                    last.bytes = last.bytes.wrapping_add(bytes);
                }
                _ => list.push(FunctionEntry {
                    start: row.start_address(),
                    bytes,
                    pushed,
                    function: start,
                    personality,
                    language_data,
                }),
            }
        }
    }
    // The link has moved the functions that it dropped to address 0.
    list.retain(|entry| entry.function != 0 && entry.bytes != 0);
    list.sort_by_key(|entry| entry.start);
    Ok(list)
}

/// Position-independent code names its personality routine through a word of data.
fn resolve(elf: &Elf, pointer: Option<Pointer>) -> Result<u64, Error> {
    let place = match pointer {
        None => return Ok(0),
        Some(Pointer::Direct(address)) => return Ok(address),
        Some(Pointer::Indirect(place)) => place,
    };
    let mut sections = elf.sections();
    let word = sections.find_map(|section| section.data_range(place, 8).ok()??.try_into().ok());
    word.map(u64::from_le_bytes)
        .ok_or_else(|| Error::Image(format!(".eh_frame points outside it, to {place:#x}")))
}

pub(crate) fn write(entry: &FunctionEntry, table: &mut Vec<u8>) {
    table.extend(entry.start.to_le_bytes());
    table.extend(entry.bytes.to_le_bytes());
    table.extend(entry.pushed.to_le_bytes());
    for address in [entry.function, entry.personality, entry.language_data] {
        table.extend(address.to_le_bytes());
    }
}
