//! The link of a kernel that is not ours, from the arguments that its build gives any linker.
//!
//! ```text
//!  bitcode --add checks, LLVM--> objects --+
//!  objects and archives -------------------+--the kernel's linker--> adopt, repair, prove
//!  the runtime's object --add room---------+
//! ```
//!
//! The kernel's script is used as it is. So what our own script would lay out is prepared inside one
//! input section, which goes wherever the script puts code: see `room.rs`.

mod arguments;
mod inputs;
mod linker;
mod room;
mod survey;

use std::ffi::OsString;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Output};

use anyhow::{Context, Result, bail};

use self::arguments::Arguments;
use self::inputs::Inputs;
use self::linker::Linker;
use crate::llvm::{Origin, Port, compile_for_port};
use crate::notes::Notes;
use crate::{Rustc, untested};

/// What a link needs from the command around it.
pub trait Supplies {
    /// The compiler whose bitcode is to be read. A link of gcc's objects may not ask.
    fn rustc(&self) -> Result<&Rustc>;

    /// The library for C, as an object from [`compile_library`].
    fn c_library(&self, saves_vectors: bool) -> Result<PathBuf>;
}

/// How a link ended, if not with an error of ours.
pub enum Linked {
    /// The image is written.
    Proved {
        /// What the real linker has printed.
        output: Output,
        /// What the user may want to know besides.
        remarks: Vec<String>,
    },
    /// It has nothing to do with split stacks, and the real linker has ended so.
    PassedOn {
        /// The real linker's status.
        status: ExitStatus,
        /// Whether it was to make a program, which then has no checks.
        is_program: bool,
    },
}

/// Turns the bitcode of `stacklet-port` into an object that suits any kernel.
pub fn compile_library(rustc: &Rustc, bitcode: &[u8]) -> Result<Vec<u8>> {
    let port = Port {
        unchecked: &[],
        soft_float: true,
    };
    let mut object = compile_for_port(rustc, bitcode, "the library for C", Origin::Rust, port)?;
    Notes::read(&object)?.hide_split_stack(&mut object);
    Ok(object)
}

/// Does what `ld` would with these `arguments`, and adds, repairs and proves the checks.
pub fn link_kernel(
    arguments: Vec<OsString>,
    supplies: &dyn Supplies,
    scratch: &Path,
) -> Result<Linked> {
    let parsed = Arguments::parse(arguments)?;
    let inputs = Inputs::read(&parsed)?;
    let linker = Linker::choose(&parsed, &inputs, supplies)?;
    if parsed.is_partial || !inputs.concern_us() {
        let is_program = !parsed.is_partial && inputs.have_compiled_code();
        return Ok(Linked::PassedOn {
            status: linker.pass_on(&parsed.words)?,
            is_program,
        });
    }
    parsed.refuse_what_cannot_be_proved()?;
    let has_bitcode = inputs.have_bitcode();
    let mut prepared = inputs.prepare(&parsed, &linker, supplies, scratch)?;

    let is_c = prepared.runtime.is_none();
    let mut saves_vectors = false;
    let mut thunk_bytes = 4 << 10;
    let (image, output, unknown) = loop {
        let runtime = match &prepared.runtime {
            Some(runtime) => runtime.clone(),
            None => supplies.c_library(saves_vectors)?,
        };
        room::add(
            &linker,
            &runtime,
            is_c,
            thunk_bytes,
            &parsed.kernel,
            &prepared.with_room,
        )?;
        let (mut image, output) = linker.link(&prepared.words, scratch)?;
        room::require_records(&image)?;
        if is_c && !saves_vectors && stacklet_proof::uses_vectors(&image)? {
            saves_vectors = true;
            continue;
        }
        let unknown = stacklet_proof::adopt(&mut image, &parsed.kernel)?;
        let elide_checks = !parsed.kernel.stress && !parsed.keeps_checks;
        match stacklet_proof::repair(&mut image, &stacklet_proof::Options { elide_checks }) {
            Err(stacklet_proof::Error::NeedsThunkBytes(bytes)) if bytes > thunk_bytes => {
                thunk_bytes = bytes
            }
            result => break (result.map(|()| image)?, output, unknown),
        }
    };
    let proof = stacklet_proof::check(&image).map_err(anyhow::Error::from);
    match has_bitcode {
        true => untested::explain(proof, supplies.rustc()?.llvm_major()?)?,
        false => proof?,
    };

    write(&parsed.output, &image)
        .with_context(|| format!("cannot write {}", parsed.output.display()))?;
    let unknown = unknown
        .into_iter()
        .filter(|name| !prepared.unchecked_files.remove(name));
    let remark = |name| format!("the image has no code called `{name}`; it may have been inlined");
    Ok(Linked::Proved {
        output,
        remarks: unknown.map(remark).collect(),
    })
}

fn write(path: &Path, image: &[u8]) -> Result<()> {
    if path.is_dir() {
        bail!("it is a folder");
    }
    // Cargo's copies are hard links to the old file, and QEMU may be running it.
    if path.is_file() {
        fs::remove_file(path)?;
    }
    fs::write(path, image)?;
    if path.is_file() {
        fs::set_permissions(path, fs::Permissions::from_mode(0o755))?;
    }
    Ok(())
}
