//! Files that the user names for the command to write.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

/// Fails if `path` could not be written, or is one of `inputs`. Nothing is changed, so a run that
/// fails later leaves an older file as it was.
pub fn check<'a>(path: &Path, inputs: impl IntoIterator<Item = &'a PathBuf>) -> Result<()> {
    let name = path.display();
    ensure!(!path.is_dir(), "cannot write {name}: it is a folder");
    let folder = path
        .parent()
        .filter(|folder| !folder.as_os_str().is_empty());
    ensure!(
        folder.is_none_or(Path::is_dir),
        "cannot write {name}: its folder does not exist"
    );
    if let Ok(real) = path.canonicalize()
        && real.is_file()
    {
        let is_input = |input: &PathBuf| input.canonicalize().is_ok_and(|input| input == real);
        ensure!(
            !inputs.into_iter().any(is_input),
            "{name} is also an input; write to another file"
        );
    }
    Ok(())
}

pub fn write(path: &Path, contents: impl AsRef<[u8]>) -> Result<()> {
    fs::write(path, contents).with_context(|| format!("cannot write {}", path.display()))
}
