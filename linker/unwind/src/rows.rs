//! Evaluates `.eh_frame` into the rows of the table.

use std::collections::HashMap;
use std::ops::Range;

use gimli::{
    BaseAddresses, CfaRule, CieOrFde, EhFrame, EndianSlice, LittleEndian, Operation, RegisterRule,
    UnwindContext, UnwindExpression, UnwindSection, UnwindTableRow,
};
use object::{Object, ObjectSymbol};
use stacklet::walk::format::{COLUMNS, RBP, RIP, RSP, Row, RowKind, Save, SaveKind, Saves, XMM0};

use crate::{Elf, Error, Section, Thunks};

type Frames<'a> = EhFrame<EndianSlice<'a, LittleEndian>>;

/// The routines that call the body of a function that has split. They keep all but r10 and r11.
const SPLITTERS: [&[u8]; 2] = [b"__morestack", b"__morestack_non_split"];

/// Its rule for xmm0 stands for all vector registers. Other functions save those one by one.
const REGISTER_SAVER: &[u8] = b"__stacklet_save_registers";

const UNKNOWN: Row = Row {
    kind: RowKind::Unknown,
    ..Row::AT_ENTRY
};

/// The rows of an image.
pub(crate) struct Rows {
    pub base: u64,
    pub release_blocks: u64,
    pub rows: Vec<Row>,
    pub saves: Vec<Saves>,
}

/// Gives equal saves one index.
struct Interner {
    saves: Vec<Saves>,
    indices: HashMap<Saves, usize>,
}

impl Interner {
    /// Index 0 is for [`Row::AT_ENTRY`].
    fn new() -> Self {
        Self {
            saves: vec![Save::AT_ENTRY],
            indices: HashMap::from([(Save::AT_ENTRY, 0)]),
        }
    }

    fn index(&mut self, saves: Saves) -> Option<u16> {
        let index = self.indices.entry(saves).or_insert_with(|| {
            self.saves.push(saves);
            self.saves.len() - 1
        });
        u16::try_from(*index).ok()
    }
}

pub(crate) fn evaluate(elf: &Elf) -> Result<Rows, Error> {
    let (mut splitters, mut register_saver, mut release_blocks) = (Vec::new(), None, u64::MAX);
    for symbol in elf.symbols() {
        match symbol.name_bytes()? {
            b"__stacklet_release_blocks" => release_blocks = symbol.address(),
            REGISTER_SAVER => register_saver = Some(symbol.address()),
            name if SPLITTERS.contains(&name) => splitters.push(symbol.address()),
            _ => {}
        }
    }

    let section = Section::named(elf, ".eh_frame")?;
    let frames = EhFrame::new(section.data, LittleEndian);
    let bases = BaseAddresses::default().set_eh_frame(section.address);
    let mut context = UnwindContext::new();
    let mut interner = Interner::new();
    let mut spans = Vec::new();

    let mut entries = frames.entries(&bases);
    while let Some(entry) = entries.next()? {
        let CieOrFde::Fde(function) = entry else {
            continue;
        };
        let function = function.parse(EhFrame::cie_from_offset)?;
        let start = function.initial_address();
        let mut table = function.rows(&frames, &bases, &mut context)?;
        // Where a function's rules make no sense, walks end. That is no reason to fail a build.
        while let Ok(Some(rules)) = table.next_row() {
            let row = translate(&frames, rules).and_then(|(mut row, mut saves)| {
                if splitters.contains(&start) {
                    row.kind = RowKind::Split;
                    for kept in (0..COLUMNS).filter(|r| ![RBP, RSP, 10, 11, RIP].contains(r)) {
                        saves[kept] = Save::in_register(kept);
                    }
                } else if saves[XMM0].kind != SaveKind::InRegister && register_saver != Some(start)
                {
                    saves[XMM0] = Save::LOST;
                }
                row.saves = interner.index(saves)?;
                Some(row)
            });
            spans.extend(row.map(|row| (rules.start_address()..rules.end_address(), row)));
        }
    }

    spans.retain(|(span, _)| span.start != 0 && !span.is_empty());
    spans.sort_by_key(|(span, _)| span.start);
    let thunks = Thunks::read(elf)?;
    let in_thunks = thunks.stretches().filter_map(|stretch| {
        let target = thunks.resolve(stretch.start);
        let (span, row) =
            spans[..spans.partition_point(|(span, _)| span.start <= target)].last()?;
        span.contains(&target).then_some((stretch, *row))
    });
    spans.extend(in_thunks.collect::<Vec<_>>());

    let (base, rows) = lay_out(spans)?;
    Ok(Rows {
        base,
        release_blocks,
        rows,
        saves: interner.saves,
    })
}

/// Sorts the spans, marks the gaps between them, and merges neighbours that say the same.
fn lay_out(mut spans: Vec<(Range<u64>, Row)>) -> Result<(u64, Vec<Row>), Error> {
    spans.sort_by_key(|(span, _)| span.start);
    let base = spans.first().map_or(0, |(span, _)| span.start);

    let mut rows: Vec<Row> = Vec::with_capacity(spans.len());
    let mut push = |address: u64, row: Row| {
        let start = u32::try_from(address - base);
        let start = start.map_err(|_| Error::Image("its code spans more than 4 GiB".into()))?;
        if rows
            .last()
            .is_none_or(|&last| Row { start: 0, ..last } != row)
        {
            rows.push(Row { start, ..row });
        }
        Ok::<_, Error>(())
    };
    for (index, (span, row)) in spans.iter().enumerate() {
        push(span.start, *row)?;
        if spans
            .get(index + 1)
            .is_none_or(|(next, _)| span.end < next.start)
        {
            push(span.end, UNKNOWN)?;
        }
    }
    Ok((base, rows))
}

/// One row of DWARF's table in our terms, unless it says something that no compiler does.
fn translate(frames: &Frames, rules: &UnwindTableRow<usize>) -> Option<(Row, Saves)> {
    let (cfa_register, cfa_offset, is_indirect) = match rules.cfa() {
        CfaRule::RegisterAndOffset { register, offset } => (register.0.into(), *offset, false),
        CfaRule::Expression(expression) => register_plus_offset(frames, expression)?,
    };
    // To a walk, the CFA is the caller's stack pointer even where a rule says otherwise.
    let shift = match rules.register(gimli::X86_64::RSP) {
        Some(RegisterRule::ValOffset(shift)) if !is_indirect => shift,
        None | Some(RegisterRule::SameValue) => 0,
        Some(_) => return None,
    };

    let mut saves = Save::AT_ENTRY;
    saves[RIP] = Save::LOST;
    for (register, rule) in rules.registers() {
        let column = usize::from(register.0);
        if column >= COLUMNS || column == RSP {
            continue;
        }
        let save = |kind, base, offset: i64| Some(Save::new(kind, base, offset.try_into().ok()?));
        let save = match rule {
            RegisterRule::SameValue => Some(Save::in_register(column)),
            RegisterRule::Register(other) if usize::from(other.0) < RIP => {
                Some(Save::in_register(other.0.into()))
            }
            RegisterRule::Offset(offset) => save(SaveKind::AtCfa, 0, offset.wrapping_sub(shift)),
            RegisterRule::Expression(expression) => {
                match register_plus_offset(frames, expression) {
                    // gcc leaves a realigned frame's rules standing after it has popped them all.
                    Some((RBP, ..)) if cfa_register == RSP => Some(Save::in_register(column)),
                    Some((base, offset, false)) => save(SaveKind::AtRegister, base, offset),
                    _ => None,
                }
            }
            _ => None,
        };
        saves[column] = save.unwrap_or(Save::LOST);
    }

    let kind = match rules.register(gimli::X86_64::RA) {
        None | Some(RegisterRule::Undefined) => RowKind::Outermost,
        Some(_) if is_indirect => RowKind::Indirect,
        Some(_) => RowKind::Plain,
    };
    let row = Row {
        cfa_offset: cfa_offset.wrapping_add(shift).try_into().ok()?,
        cfa_register: (cfa_register < RIP).then_some(cfa_register as u8)?,
        kind,
        ..Row::AT_ENTRY
    };
    Some((row, saves))
}

/// Recognises `register + offset`, and whether the result is then loaded from.
fn register_plus_offset(
    frames: &Frames,
    expression: &UnwindExpression<usize>,
) -> Option<(usize, i64, bool)> {
    let mut operations = expression.get(frames).ok()?.operations(gimli::Encoding {
        address_size: 8,
        format: gimli::Format::Dwarf32,
        version: 4,
    });
    let mut next = || operations.next().ok();
    let Some(Operation::RegisterOffset {
        register, offset, ..
    }) = next()?
    else {
        return None;
    };
    let is_indirect = match (next()?, next()?) {
        (None, _) => false,
        (Some(Operation::Deref { size: 8, .. }), None) => true,
        _ => return None,
    };
    let register = usize::from(register.0);
    (register < RIP).then_some((register, offset, is_indirect))
}
