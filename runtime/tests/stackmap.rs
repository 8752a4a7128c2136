//! The stack map parser, on sections that are made up here. `qemu-tests` has LLVM's own.
//!
//! `STACKLET_FUZZ_ROUNDS` and `STACKLET_FUZZ_SEED` make the fuzzer run longer, or elsewhere.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use stacklet::stackmap::{Location, ParseError, StackMaps};

#[derive(Clone, Debug, PartialEq)]
struct Table {
    constants: Vec<u64>,
    functions: Vec<Function>,
}

#[derive(Clone, Debug, PartialEq)]
struct Function {
    address: u64,
    stack_size: Option<u64>,
    records: Vec<Record>,
}

#[derive(Clone, Debug, PartialEq)]
struct Record {
    id: u64,
    offset: u32,
    locations: Vec<Location>,
    live_outs: Vec<(u16, u8)>,
}

fn any_location(constants: Vec<u64>) -> impl Strategy<Value = Location> {
    (1..=5, any::<(u16, u16, i32)>()).prop_map(move |(kind, (size, register, offset))| match kind {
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
        5 if !constants.is_empty() => {
            let index = offset.cast_unsigned() % constants.len() as u32;
            let value = constants[index as usize];
            Location::ConstantIndex { size, index, value }
        }
        _ => Location::Constant {
            size,
            value: offset,
        },
    })
}

fn any_table() -> impl Strategy<Value = Table> {
    vec(any::<u64>(), 0..3).prop_flat_map(|constants| {
        let locations = vec(any_location(constants.clone()), 0..5);
        let record = (
            any::<(u64, u32)>(),
            locations,
            vec(any::<(u16, u8)>(), 0..4),
        )
            .prop_map(|((id, offset), locations, live_outs)| Record {
                id,
                offset,
                locations,
                live_outs,
            });
        let function = (
            any::<u64>(),
            proptest::option::of(0..u64::MAX),
            vec(record, 0..3),
        )
            .prop_map(|(address, stack_size, records)| Function {
                address,
                stack_size,
                records,
            });
        vec(function, 0..4).prop_map(move |functions| Table {
            constants: constants.clone(),
            functions,
        })
    })
}

fn encode(tables: &[Table]) -> Vec<u8> {
    let mut out = Vec::new();
    for table in tables {
        let records = || table.functions.iter().flat_map(|f| &f.records);
        for word in [
            3,
            table.functions.len(),
            table.constants.len(),
            records().count(),
        ] {
            out.extend((word as u32).to_le_bytes());
        }
        for function in &table.functions {
            out.extend(function.address.to_le_bytes());
            out.extend(function.stack_size.unwrap_or(u64::MAX).to_le_bytes());
            out.extend(function.records.len().to_le_bytes());
        }
        out.extend(table.constants.iter().flat_map(|c| c.to_le_bytes()));
        records().for_each(|record| encode_record(record, &mut out));
    }
    out
}

fn encode_record(record: &Record, out: &mut Vec<u8>) {
    out.extend(record.id.to_le_bytes());
    out.extend(record.offset.to_le_bytes());
    out.extend(((record.locations.len() as u32) << 16).to_le_bytes());
    for &location in &record.locations {
        let (kind, size, register, offset) = match location {
            Location::Register {
                size,
                register,
                offset,
            } => (1, size, register, offset),
            Location::Direct {
                size,
                register,
                offset,
            } => (2, size, register, offset),
            Location::Indirect {
                size,
                register,
                offset,
            } => (3, size, register, offset),
            Location::Constant { size, value } => (4, size, 0, value),
            Location::ConstantIndex { size, index, .. } => (5, size, 0, index.cast_signed()),
        };
        out.extend([kind, size, register, 0].map(u16::to_le_bytes).concat());
        out.extend(offset.to_le_bytes());
    }
    out.resize(out.len().next_multiple_of(8), 0);
    out.extend(((record.live_outs.len() as u32) << 16).to_le_bytes());
    for &(register, size) in &record.live_outs {
        out.extend(register.to_le_bytes());
        out.extend([0, size]);
    }
    out.resize(out.len().next_multiple_of(8), 0);
}

/// Parses a section, and visits all that it holds.
fn decode(section: &[u8]) -> Result<Vec<Table>, ParseError> {
    let tables = StackMaps::parse(section)?.tables().map(|table| {
        let mut records = table.records();
        let functions = table.functions().map(|function| Function {
            address: function.address,
            stack_size: function.stack_size,
            records: (0..function.records)
                .map(|_| records.next().expect("a claimed record"))
                .inspect(|record| assert_eq!(record.function(), function))
                .map(|record| Record {
                    id: record.id(),
                    offset: record.offset(),
                    locations: record.locations().collect(),
                    live_outs: record.live_outs().map(|l| (l.register, l.size)).collect(),
                })
                .collect(),
        });
        let functions = functions.collect();
        assert!(records.next().is_none());
        Table {
            constants: table.constants().collect(),
            functions,
        }
    });
    Ok(tables.collect())
}

fn seeded(seed: u64) -> Config {
    Config {
        cases: 128,
        rng_seed: RngSeed::Fixed(seed),
        failure_persistence: None,
        ..Config::default()
    }
}

thread_local!(static ALLOCATIONS: Cell<usize> = const { Cell::new(0) });

#[global_allocator]
static COUNTING: Counting = Counting;
struct Counting;

// SAFETY: it leaves the work to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promise is the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise is the same.
        unsafe { System.dealloc(memory, layout) }
    }
}

proptest! {
    #![proptest_config(seeded(1))]

    #[test]
    fn tables_back_to_back_read_as_written(tables in vec(any_table(), 0..4), shift in 0..8usize) {
        let misaligned = [vec![0; shift], encode(&tables)].concat();
        prop_assert_eq!(decode(&misaligned[shift..]), Ok(tables));
    }

    #[test]
    fn reading_allocates_nothing(tables in vec(any_table(), 1..4)) {
        let section = encode(&tables);
        let before = ALLOCATIONS.get();
        for record in StackMaps::parse(&section)?.records() {
            std::hint::black_box((record.locations().last(), record.live_outs().last()));
        }
        prop_assert_eq!(ALLOCATIONS.get(), before);
    }

    #[test]
    fn every_cut_within_a_table_is_noticed(table in any_table()) {
        let section = encode(&[table]);
        for length in 1..section.len() {
            let result = decode(&section[..length]);
            let is_noticed = matches!(result, Err(ParseError::Truncated { at }) if at <= length);
            prop_assert!(is_noticed, "{length}: {result:?}");
        }
    }

    #[test]
    fn another_version_is_named(first in any_table(), second in any_table(), version: u8) {
        prop_assume!(version != 3);
        let at = encode(std::slice::from_ref(&first)).len();
        let mut section = encode(&[first, second]);
        section[at] = version;
        prop_assert_eq!(decode(&section), Err(ParseError::Version { at, version }));
    }
}

#[test]
fn each_kind_of_damage_has_its_error() {
    let locations = vec![Location::ConstantIndex {
        size: 8,
        index: 0,
        value: 7,
    }];
    let records = vec![Record {
        id: 1,
        offset: 2,
        locations,
        live_outs: vec![],
    }];
    let functions = vec![Function {
        address: 0,
        stack_size: Some(8),
        records,
    }];
    let section = encode(&[Table {
        constants: vec![7],
        functions,
    }]);
    for (byte, value, error) in [
        (7, 0xff, ParseError::Truncated { at: 16 }),
        (11, 0xff, ParseError::Truncated { at: 40 }),
        (12, 2, ParseError::RecordCount { at: 0 }),
        (39, 0xff, ParseError::RecordCount { at: 0 }),
        (63, 0xff, ParseError::Truncated { at: 64 }),
        (64, 0, ParseError::LocationKind { at: 64, kind: 0 }),
        (64, 6, ParseError::LocationKind { at: 64, kind: 6 }),
        (72, 1, ParseError::ConstantIndex { at: 64, index: 1 }),
        (82, 2, ParseError::Truncated { at: 84 }),
    ] {
        let mut damaged = section.clone();
        damaged[byte] = value;
        assert_eq!(decode(&damaged), Err(error), "byte {byte}");
    }
}

/// Whatever is accepted can be visited whole, and means the same once it is written out again.
#[test]
fn mutated_sections_are_refused_or_read_soundly() {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let mut runner = TestRunner::new(seeded(setting("STACKLET_FUZZ_SEED", 2)));
    let mut fresh = || {
        encode(
            &vec(any_table(), 1..3)
                .new_tree(&mut runner)
                .unwrap()
                .current(),
        )
    };
    let mut corpus: Vec<Vec<u8>> = (0..64).map(|_| fresh()).collect();
    let mut below = |bound: usize| runner.rng().next_u64() as usize % bound;

    let mut outcomes = std::collections::HashSet::new();
    for _ in 0..setting("STACKLET_FUZZ_ROUNDS", 100_000) {
        let mut section = corpus[below(corpus.len())].clone();
        for _ in 0..=below(3) {
            let at = below(section.len());
            let end = section.len().min(at + 1 + below(24));
            match below(6) {
                0 => section[at] ^= 1 << below(8),
                1 => section[at] = below(7) as u8,
                2 => section[at..end].fill([0, 0xff][below(2)]),
                3 => drop(section.drain(at + 1..end)),
                4 => section.extend_from_within(at..end),
                _ => section.copy_within(at..end, below(at + 1)),
            }
        }
        let result = decode(&section);
        outcomes.insert(result.as_ref().err().map(std::mem::discriminant));
        if let Ok(tables) = result {
            let written = encode(&tables);
            assert_eq!(written.len(), section.len());
            assert_eq!(decode(&written), Ok(tables));
            let slot = below(corpus.len());
            corpus[slot] = section;
        }
    }
    assert_eq!(outcomes.len(), 6, "success and all five errors are reached");
}
