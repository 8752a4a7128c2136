//! Links objects into an image, and finishes it: repairs, unwind table and proof.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};

use crate::notes::Notes;
use crate::{Toolchain, untested};

/// What repairs use, though no object may name it.
pub(crate) const KEPT: [&str; 9] = [
    "__morestack",
    "__morestack_non_split",
    "__morestack_allocate_stack_space",
    "__fnptr_morestack",
    "__stacklet_resume",
    "__stacklet_is_own_stack",
    "__stacklet_reserve",
    "__stacklet_large_stack",
    "__stacklet_argument_bytes",
];

/// What to link, and how.
pub struct LinkOptions<'a> {
    /// Objects and archives, in order.
    pub inputs: &'a [PathBuf],
    /// The linker script.
    pub script: &'a Path,
    /// A folder for intermediate files.
    pub scratch: &'a Path,
    /// Repair and prove the image. Only a build without checks goes without.
    pub prove: bool,
    /// Let calls skip checks that their callers' checks cover.
    pub elide_checks: bool,
}

/// The sizes of the two sections that are filled after linking.
struct Room {
    thunks: u64,
    unwind: u64,
}

/// Returns the finished ELF image.
pub fn link(toolchain: &Toolchain, options: &LinkOptions<'_>) -> Result<Vec<u8>> {
    untested::explain(link_and_finish(toolchain, options), toolchain.llvm_major)
}

fn link_and_finish(toolchain: &Toolchain, options: &LinkOptions<'_>) -> Result<Vec<u8>> {
    let (inputs, executable_stacks) = prepare_inputs(options)?;
    let repairs = stacklet_proof::Options {
        elide_checks: options.elide_checks,
    };
    let mut room = Room {
        thunks: 16 << 10,
        unwind: 16 << 10,
    };
    loop {
        let mut image = run_linker(toolchain, options, &inputs, executable_stacks, &room)?;
        if options.prove {
            match stacklet_proof::repair(&mut image, &repairs) {
                Err(stacklet_proof::Error::NeedsThunkBytes(bytes)) if bytes > room.thunks => {
                    room.thunks = bytes;
                    continue;
                }
                result => result?,
            }
        }
        match stacklet_unwind::fill(&mut image) {
            Err(stacklet_unwind::Error::NeedsBytes(bytes)) if bytes > room.unwind => {
                room.unwind = bytes;
                continue;
            }
            result => result?,
        }
        if options.prove {
            stacklet_proof::check(&image)?;
        }
        return Ok(image);
    }
}

/// Returns the files to give the linker, and whether any asks for executable stacks.
fn prepare_inputs(options: &LinkOptions<'_>) -> Result<(Vec<PathBuf>, bool)> {
    let mut executable_stacks = false;
    let mut prepared = Vec::new();
    for (index, input) in options.inputs.iter().enumerate() {
        let cannot_link = || format!("cannot link {}", input.display());
        let mut file = fs::read(input).with_context(cannot_link)?;
        let notes = Notes::read(&file).with_context(cannot_link)?;
        executable_stacks |= notes.wants_executable_stack;
        if notes.hide_split_stack(&mut file) {
            let folder = options.scratch.join(format!("input-{index}"));
            let copy = folder.join(input.file_name().with_context(cannot_link)?);
            fs::create_dir_all(&folder)?;
            fs::write(&copy, file).with_context(cannot_link)?;
            prepared.push(copy);
        } else {
            // An absolute path cannot be taken for an option.
            prepared.push(std::path::absolute(input)?);
        }
    }
    Ok((prepared, executable_stacks))
}

fn run_linker(
    toolchain: &Toolchain,
    options: &LinkOptions<'_>,
    inputs: &[PathBuf],
    executable_stacks: bool,
    room: &Room,
) -> Result<Vec<u8>> {
    let image = options.scratch.join("linked.elf");
    let definitions = [
        stacklet_proof::FORMAT,
        ("__stacklet_thunk_bytes", room.thunks),
        ("__stacklet_unwind_bytes", room.unwind),
        (
            "__stacklet_wants_executable_stacks",
            executable_stacks.into(),
        ),
    ];
    let output = Command::new(&toolchain.lld)
        .args([
            "-flavor",
            "gnu",
            "-static",
            "--gc-sections",
            "--emit-relocs",
        ])
        // It would warn of each note for the proof whose code it has dropped.
        .arg("--no-warnings")
        .args(["-z", "norelro", "-z", "max-page-size=4096", "-z"])
        .arg(if executable_stacks {
            "execstack"
        } else {
            "noexecstack"
        })
        .args(definitions.map(|(name, value)| format!("--defsym={name}={value}")))
        .args(KEPT.map(|symbol| format!("--undefined={symbol}")))
        .arg("--script")
        .arg(options.script)
        .arg("-o")
        .arg(&image)
        .args(inputs)
        .output()
        .with_context(|| format!("cannot run {}", toolchain.lld.display()))?;
    if !output.status.success() {
        bail!(explain(
            &String::from_utf8_lossy(&output.stderr),
            options.scratch
        ));
    }
    Ok(fs::read(&image)?)
}

/// Puts the cause and the next step around the linker's own words.
fn explain(complaint: &str, scratch: &Path) -> String {
    let missing: Vec<&str> = complaint
        .lines()
        .filter_map(|line| Some(line.split_once("undefined symbol: ")?.1))
        .collect();
    let cause = if missing.contains(&"main") {
        "the program has no `main` function".to_owned()
    } else if !missing.is_empty() {
        let names = missing.join(", ");
        format!("nothing defines {names}; add the file or library that does, or do without")
    } else if complaint.contains("R_X86_64_32 out of range") {
        "an object assumes addresses below 4 GiB; compile it with -fPIC or -mcmodel=kernel"
            .to_owned()
    } else {
        "the link failed".to_owned()
    };
    let details = complaint.replace(&format!("{}/", scratch.display()), "");
    format!("{cause}\n{}", details.trim_end())
}
