//! Notices a source that was swapped for an older file, as `mv`, `cp -p` and `unzip` do.
//!
//! Cargo goes by modification times, so it would keep the program of the file that is gone.

use std::collections::BTreeMap;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use super::rust::digest;

/// The digests of one package's sources at its last build.
pub struct Record {
    file: PathBuf,
    /// Where cargo puts the programs and its fingerprints.
    outputs: PathBuf,
}

impl Record {
    pub fn of(package: &Path, workshop: &Path) -> Self {
        let outputs = workshop.join("target/x86_64-unknown-linux-gnu/stacklet");
        let file = outputs.join(digest(package)).with_extension("json");
        Self { file, outputs }
    }

    /// If a source has changed unknown to cargo, has it rebuild the packages named `prefix*`.
    pub fn forget_if_swapped(&self, prefix: &str) -> io::Result<()> {
        if self.has_swapped_source() == Some(true) {
            for entry in self.outputs.join(".fingerprint").read_dir()?.flatten() {
                if entry.file_name().to_string_lossy().starts_with(prefix) {
                    fs::remove_dir_all(entry.path())?;
                }
            }
        }
        Ok(())
    }

    fn has_swapped_source(&self) -> Option<bool> {
        let modified = |path: &Path| path.metadata().and_then(|it| it.modified()).ok();
        let built = modified(&self.file)?;
        let sources: BTreeMap<PathBuf, String> =
            serde_json::from_slice(&fs::read(&self.file).ok()?).ok()?;
        let is_swapped = |(path, old): (&PathBuf, &String)| {
            modified(path).is_some_and(|time| time < built) && contents_digest(path) != *old
        };
        Some(sources.iter().any(is_swapped))
    }

    /// Notes the sources of the `program` just built, which cargo lists in a `.d` file beside it.
    pub fn update(&self, program: &str) -> io::Result<()> {
        let is_its_list = |list: &PathBuf| {
            list.extension().is_some_and(|it| it == "d")
                && fs::read(list.with_extension("")).is_ok_and(|it| it == program.as_bytes())
        };
        let mut files = self.outputs.read_dir()?.flatten().map(|entry| entry.path());
        let list = fs::read_to_string(files.find(is_its_list).ok_or(io::ErrorKind::NotFound)?)?;
        let sources: BTreeMap<String, String> = prerequisites(&list)
            .into_iter()
            .map(|path| (path.clone(), contents_digest(Path::new(&path))))
            .collect();
        fs::write(&self.file, serde_json::to_vec(&sources)?)
    }
}

fn contents_digest(path: &Path) -> String {
    digest(fs::read(path).ok())
}

/// The files after the target of a make rule, in which `\ ` is a space within a name.
fn prerequisites(rule: &str) -> Vec<String> {
    let rule = rule.trim_end().replace("\\ ", "\0");
    rule.split(' ')
        .skip(1)
        .map(|it| it.replace('\0', " "))
        .collect()
}
