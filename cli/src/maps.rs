//! `stacklet maps`: prints the LLVM stack maps of an object or an image.

use std::collections::HashMap;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use object::{Object, ObjectSection, ObjectSymbol, RelocationTarget, SymbolKind};
use serde_json::{Value, json};
use stacklet::stackmap::{Location, Record, StackMaps};

use crate::symbols::{demangle, printable};

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  stacklet build program.ll -o program.elf && stacklet maps program.elf"
)]
pub struct Args {
    /// An x86-64 ELF object or image
    file: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

struct Function<'a> {
    name: Option<String>,
    /// In an object, this counts from the start of the function's section.
    address: u64,
    stack_size: Option<u64>,
    records: Vec<Record<'a>>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let path = args.file.display();
    let bytes = std::fs::read(&args.file).with_context(|| format!("cannot read {path}"))?;
    let functions =
        read(&bytes).with_context(|| format!("cannot read the stack maps of {path}"))?;
    let mut out = io::BufWriter::new(io::stdout().lock());
    let written = if args.json {
        writeln!(out, "{}", to_json(&functions))
    } else if functions.is_empty() {
        writeln!(out, "{path} has no stack maps")
    } else {
        functions.iter().try_for_each(|f| print(&mut out, f))
    };
    match written.and_then(|()| out.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(ExitCode::SUCCESS),
    }
}

fn read(bytes: &[u8]) -> Result<Vec<Function<'_>>> {
    let file = object::read::elf::ElfFile64::<object::Endianness>::parse(bytes)
        .context("it is no whole 64-bit ELF file; give an object, or what `stacklet build` made")?;
    ensure!(
        file.architecture() == object::Architecture::X86_64,
        "it is for {:?}, and only x86-64 is known",
        file.architecture()
    );
    let Some(section) = file.section_by_name(".llvm_stackmaps") else {
        return Ok(Vec::new());
    };

    // The functions of an object all start at 0. Only their sections tell them apart.
    let is_object = file.kind() == object::ObjectKind::Relocatable;
    let relocations: HashMap<_, _> = section.relocations().filter(|_| is_object).collect();
    let code = file.symbols().filter(|s| s.kind() == SymbolKind::Text);
    let names: HashMap<_, _> = code
        .map(|s| {
            (
                (s.section_index().filter(|_| is_object), s.address()),
                s.name(),
            )
        })
        .collect();

    let mut functions = Vec::new();
    for table in StackMaps::parse(section.data()?)?.tables() {
        let mut records = table.records();
        for (index, function) in table.functions().enumerate() {
            let mut place = (None, function.address);
            let entry = table.position() + 16 + 24 * index;
            if let Some(relocation) = relocations.get(&(entry as u64))
                && let RelocationTarget::Symbol(symbol) = relocation.target()
            {
                let symbol = file.symbol_by_index(symbol)?;
                let address = symbol.address().wrapping_add_signed(relocation.addend());
                place = (symbol.section_index(), address);
            }
            functions.push(Function {
                name: names.get(&place).and_then(|name| name.ok()).map(demangle),
                address: place.1,
                stack_size: function.stack_size,
                records: records.by_ref().take(function.records as usize).collect(),
            });
        }
    }
    Ok(functions)
}

fn to_json(functions: &[Function]) -> Value {
    let records = functions.iter().enumerate().flat_map(|(index, function)| {
        function.records.iter().map(move |record| {
            let live_outs = record.live_outs();
            let live_outs = live_outs.map(|l| json!({"register": l.register, "size": l.size}));
            json!({
                "id": record.id(),
                "function": index,
                "offset": record.offset(),
                "locations": Value::from_iter(record.locations().map(location_to_json)),
                "live_outs": Value::from_iter(live_outs),
            })
        })
    });
    let functions = functions.iter().map(|function| {
        json!({
            "name": function.name,
            "address": function.address,
            "stack_size": function.stack_size,
            "record_count": function.records.len(),
        })
    });
    json!({"functions": Value::from_iter(functions), "records": Value::from_iter(records)})
}

fn location_to_json(location: Location) -> Value {
    let relative = |kind: &str, size: u16, register: u16, offset: i32| json!({"kind": kind, "size": size, "register": register, "offset": offset});
    match location {
        Location::Register {
            size,
            register,
            offset,
        } => relative("register", size, register, offset),
        Location::Direct {
            size,
            register,
            offset,
        } => relative("direct", size, register, offset),
        Location::Indirect {
            size,
            register,
            offset,
        } => relative("indirect", size, register, offset),
        Location::Constant { size, value } => {
            json!({"kind": "constant", "size": size, "value": value})
        }
        Location::ConstantIndex { size, index, value } => {
            json!({"kind": "constant_index", "size": size, "index": index, "value": value})
        }
    }
}

fn print(out: &mut impl Write, function: &Function) -> io::Result<()> {
    let name = printable(function.name.as_deref().unwrap_or("a function"));
    let frame = match function.stack_size {
        Some(bytes) => format!("frame of {bytes} bytes"),
        None => "dynamic frame".into(),
    };
    writeln!(out, "{name} at {:#x}, {frame}", function.address)?;
    for record in &function.records {
        writeln!(
            out,
            "  record {} at offset {}",
            record.id(),
            record.offset()
        )?;
        for (index, location) in record.locations().enumerate() {
            let (kind, size, place) = describe(location);
            writeln!(out, "    {index:>3}  {kind:<14}  {size:>2} bytes  {place}")?;
        }
        let live_outs = record.live_outs();
        let live_outs = live_outs.map(|l| format!("{} ({} bytes)", name_of(l.register), l.size));
        if live_outs.len() > 0 {
            writeln!(
                out,
                "    live out: {}",
                Vec::from_iter(live_outs).join(", ")
            )?;
        }
    }
    Ok(())
}

fn describe(location: Location) -> (&'static str, u16, String) {
    let sum = |register, offset: i32| format!("{}{offset:+}", name_of(register));
    match location {
        Location::Register {
            size,
            register,
            offset: 0,
        } => ("register", size, name_of(register)),
        Location::Register {
            size,
            register,
            offset,
        } => (
            "register",
            size,
            format!("{} from bit {offset}", name_of(register)),
        ),
        Location::Direct {
            size,
            register,
            offset,
        } => ("direct", size, sum(register, offset)),
        Location::Indirect {
            size,
            register,
            offset,
        } => ("indirect", size, format!("[{}]", sum(register, offset))),
        Location::Constant { size, value } => ("constant", size, value.to_string()),
        Location::ConstantIndex { size, index, value } => (
            "constant index",
            size,
            format!("{value:#x} (number {index})"),
        ),
    }
}

/// The name of the register with a DWARF number.
fn name_of(register: u16) -> String {
    match addr2line::gimli::X86_64::register_name(addr2line::gimli::Register(register)) {
        Some(name) => name.into(),
        None => format!("register {register}"),
    }
}
