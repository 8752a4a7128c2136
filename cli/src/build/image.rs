//! The last step of a build, from objects to an image, and what is known of an image afterwards.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use object::{Object, ObjectSection, ObjectSymbol};
use stacklet_linker::LinkOptions;

use super::Build;
use super::progress::Progress;
use crate::cache::{Shelf, digest};

/// The stack of every thread in a build without checks, unless the user gives another.
pub const UNCHECKED_STACK: u64 = 8 << 20;

/// Links, repairs and proves, unless that has been done with the same inputs.
pub(super) fn link(build: &Build<'_>, options: &LinkOptions<'_>) -> Result<Vec<u8>> {
    let (shelf, key) = (Shelf::named("images")?, key(build, options));
    if let Some(image) = key.as_ref().and_then(|key| shelf.get(key)) {
        return Ok(image);
    }
    let mut progress = Progress::new();
    progress.step("linking and proving");
    let mut image = stacklet_linker::link(&build.toolchain, options)?;
    if !build.checks {
        give_fixed_stacks(&mut image);
    }
    if let Some(key) = key {
        shelf.put(&key, &image);
    }
    Ok(image)
}

/// A digest of all that the link reads, if that is known.
fn key(build: &Build<'_>, options: &LinkOptions<'_>) -> Option<String> {
    // A thin archive only names its members, and a user's script may name any file.
    let is_whole = |file: &Vec<u8>| !file.starts_with(b"!<thin>");
    let contents = |path: &PathBuf| fs::read(path).ok().filter(is_whole).map(digest);
    let inputs: Vec<String> = options.inputs.iter().map(contents).collect::<Option<_>>()?;
    let is_ours = options.script == build.sdk.join("boot/link.ld");
    let script = fs::read(options.script).ok().filter(|_| is_ours)?;
    let generator = build.generator()?;
    Some(digest((generator, inputs, script, options.elide_checks)))
}

/// Sets the kernel's default for a first segment, which holds even where no command boots the image.
/// Another kernel has no such word.
fn give_fixed_stacks(image: &mut [u8]) -> Option<()> {
    let elf = object::File::parse(&*image).ok()?;
    let word = elf.symbol_by_name("__stacklet_first_segment")?;
    let section = elf.section_by_index(word.section_index()?).ok()?;
    let offset = section.file_range()?.0 + word.address() - section.address();
    *image.get_mut(offset as usize..)?.first_chunk_mut()? = UNCHECKED_STACK.to_le_bytes();
    Some(())
}

/// Whether `image` was built with `--no-checks`. Its code is then unchecked, which leaves the link
/// nothing to repair, and the proof much to refuse.
pub fn is_unchecked(image: &[u8]) -> bool {
    let is_unrepaired = || {
        let elf = object::File::parse(image).ok()?;
        let thunks = elf.section_by_name(".stacklet.thunks")?.data().ok()?;
        Some(thunks.iter().all(|byte| *byte == thunks[0]))
    };
    is_unrepaired() == Some(true)
        && matches!(
            stacklet_proof::check(image),
            Err(stacklet_proof::Error::Refused(_))
        )
}
