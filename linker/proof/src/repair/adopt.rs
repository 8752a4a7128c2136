//! The first changes to the image of a kernel that is not ours: what its author has told the link,
//! and the checks that cannot work where a compiler has put them.

use std::collections::BTreeSet;

use iced_x86::{Code, Instruction, Register};
use object::{Object, ObjectSection, ObjectSymbol};

use super::assembler::{Assembler, NOP};
use super::checks::LEA_R11_FROM_RSP;
use super::gs::move_tcb;
use super::patch::Patches;
use super::thunks::Guard;
use crate::entries::{boot_callers, is_compiled_handler, lost_tcb};
use crate::frame::Frame;
use crate::image::{Image, damaged, record};
use crate::program::Program;
use crate::{Error, Kernel, source};

const FS_BASE_MSR: u64 = 0xc000_0100;
const GS_BASE_MSR: u64 = 0xc000_0101;
/// Where an ELF file has its entry.
const ENTRY_OFFSET: usize = 24;

/// Returns the names that `kernel` gives and the image does not have.
pub fn adopt(file: &mut [u8], kernel: &Kernel) -> Result<Vec<String>, Error> {
    move_tcb(file)?;
    let program = Program::analyse(file)?;
    let image = program.image();
    let mut unknown = Vec::new();
    let mut find = |name: &String| {
        let addresses = addresses_of(image, name);
        unknown.extend(addresses.is_empty().then(|| name.clone()));
        addresses
    };

    let boot_callers = boot_callers(image);
    let mut unchecked: BTreeSet<u64> = kernel.unchecked.iter().flat_map(&mut find).collect();
    unchecked.extend(&boot_callers);
    let compiled = program
        .frames
        .iter()
        .filter(|it| is_compiled_handler(&program, it));
    let handlers = compiled
        .map(|it| it.entry)
        .chain(kernel.handlers.iter().flat_map(&mut find));
    let mut records = Vec::from_iter(handlers.map(|entry| [record::HANDLER, entry, 0]));
    for (name, stack) in &kernel.entries {
        for entry in find(name) {
            records.extend(match *stack {
                Some(bytes) => vec![[record::HANDLER, entry, 0], [record::ENTRY, entry, bytes]],
                None => vec![[record::STARTUP, entry, 0]],
            });
        }
    }
    unchecked.extend(records.iter().map(|&[_, entry, _]| entry));

    let mut patches = Patches::default();
    for frame in unchecked.iter().filter_map(|&entry| program.frame(entry)) {
        remove_check(image, frame, &mut patches);
    }
    let entry = image.elf.entry();
    let is_checked = program.is_checked(entry) && !unchecked.contains(&entry);
    let new_entry = set_up_boilerplate(image, kernel, is_checked, &mut patches);
    if image.runtime.guard.is_some() && new_entry.is_none() && boot_callers.is_empty() {
        return Err(Error::NeverBoots(source::name(image, entry)));
    }

    let boot = image.elf.symbol_by_name("stacklet_boot");
    if let Some((caller, loader)) =
        boot.and_then(|boot| lost_tcb(&program, boot.address(), &unchecked))
    {
        let [caller, loader] = [caller, loader].map(|it| source::name(image, it));
        return Err(Error::LosesTcb { loader, caller });
    }

    let records: Vec<u8> = records
        .as_flattened()
        .iter()
        .flat_map(|it| it.to_le_bytes())
        .collect();
    let section = image.elf.section_by_name(".stacklet.proof");
    let start = section.and_then(|section| {
        let (data, (offset, _)) = (section.data().ok()?, section.file_range()?);
        let free = data
            .chunks(record::BYTES)
            .position(|it| it.iter().all(|&byte| byte == 0))?;
        let room = data[free * record::BYTES..].get(..records.len())?;
        (room.iter().all(|&byte| byte == 0)).then_some(offset as usize + free * record::BYTES)
    });
    let start = start.ok_or_else(|| damaged(".stacklet.proof has no room for more records"))?;

    patches.locate(image)?.apply(file);
    file[start..][..records.len()].copy_from_slice(&records);
    file[ENTRY_OFFSET..][..8].copy_from_slice(&new_entry.unwrap_or(entry).to_le_bytes());
    Ok(unknown)
}

/// The code that has this name, as its symbol or as a refusal prints it.
fn addresses_of(image: &Image<'_>, name: &str) -> BTreeSet<u64> {
    let symbols = image.elf.symbols().filter(|symbol| {
        image.code_section(symbol.address()).is_some()
            && symbol
                .name()
                .is_ok_and(|it| it == name || source::demangled(it) == name)
    });
    symbols.map(|symbol| symbol.address()).collect()
}

/// Makes a prologue go straight on to its body.
fn remove_check(image: &Image<'_>, frame: &Frame, patches: &mut Patches) -> Option<()> {
    let compare = frame.prologue?.compare;
    let guard = Guard::read(image, compare)?;
    let lea = compare.wrapping_sub(8);
    let first = if image.bytes(lea).starts_with(LEA_R11_FROM_RSP) {
        lea
    } else {
        compare
    };
    let last = guard.between.last().unwrap_or(&guard.compare);
    let branch = image.instruction(last.next_ip());

    let mut code = Assembler::new(branch.ip());
    if guard.pass != branch.next_ip() {
        let jump = if branch.is_jcc_short() {
            Code::Jmp_rel8_64
        } else {
            Code::Jmp_rel32_64
        };
        code.emit(Instruction::with_branch(jump, guard.pass));
    }
    let mut bytes = code.finish().ok()?;
    bytes.resize(branch.len(), NOP);
    patches.write(branch.ip(), &bytes);
    patches.write(
        first,
        &vec![NOP; (guard.compare.next_ip() - first) as usize],
    );
    Some(())
}

/// Fills in the variables of `stacklet-port`, if the image has it. If the entry is to be `wrapped`,
/// returns the new one, which gives the CPU a TCB first.
fn set_up_boilerplate(
    image: &Image<'_>,
    kernel: &Kernel,
    wrapped: bool,
    patches: &mut Patches,
) -> Option<u64> {
    let address = |name| Some(image.elf.symbol_by_name(name)?.address());
    let tcb = image.runtime.tcb;
    let msr = if tcb.segment == Register::GS {
        GS_BASE_MSR
    } else {
        FS_BASE_MSR
    };
    let place = [msr, tcb.offset as u64].map(u64::to_le_bytes);
    patches.write(address("__stacklet_tcb_place")?, place.as_flattened());
    patches.write(
        address("__stacklet_stress")?,
        &u64::from(kernel.stress).to_le_bytes(),
    );

    let entry = address("__stacklet_entry").filter(|_| wrapped)?;
    let jump = image
        .instructions_of(entry)
        .into_iter()
        .find(Instruction::is_jmp_near)?;
    patches.redirect(&jump, image.elf.entry());
    Some(entry)
}
