//! Notices a source that was swapped for an older file, as `mv`, `cp -p` and `unzip` do.
//!
//! Cargo goes by modification times, so it would keep the program of the file that is gone.

use std::collections::BTreeMap;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use super::cargo::{Artifact, Job};
use crate::cache::digest;

/// The digests of the sources that one package's builds have read.
pub struct Record {
    file: PathBuf,
    sources: BTreeMap<PathBuf, String>,
}

impl Record {
    pub fn of(job: &Job, workshop: &Path) -> Self {
        let name = digest((&job.manifest, job.style as u8));
        let file = workshop.join("target/stacklet-sources").join(name);
        let text = fs::read(&file).unwrap_or_default();
        let sources = serde_json::from_slice(&text).unwrap_or_default();
        Self { file, sources }
    }

    /// Whether a source has changed unknown to cargo.
    pub fn has_swapped_source(&self) -> bool {
        let modified = |path: &Path| path.metadata().and_then(|it| it.modified()).ok();
        let built = modified(&self.file);
        self.sources.iter().any(|(path, old)| {
            modified(path).is_some_and(|time| Some(time) < built) && contents_digest(path) != *old
        })
    }

    /// Notes the sources of the `programs` just built. Those of the package's other programs stay.
    pub fn update(self, programs: &[Artifact]) -> io::Result<()> {
        let mut sources: Vec<PathBuf> = self.sources.into_keys().collect();
        for program in programs {
            match program.is_test {
                // Cargo makes no list for a test.
                true => find_sources(&program.manifest.with_file_name(""), &mut sources),
                false => sources.extend(prerequisites(&program.file.with_extension("d"))?),
            }
            sources.push(program.source.clone());
        }
        sources.sort();
        sources.dedup();
        let digests = sources.iter().map(|path| (path, contents_digest(path)));
        fs::create_dir_all(self.file.with_file_name(""))?;
        fs::write(
            &self.file,
            serde_json::to_vec(&digests.collect::<BTreeMap<_, _>>())?,
        )
    }
}

fn contents_digest(path: &Path) -> String {
    digest(fs::read(path).ok())
}

/// Adds the Rust files under `folder`.
fn find_sources(folder: &Path, sources: &mut Vec<PathBuf>) {
    for entry in folder.read_dir().into_iter().flatten().flatten() {
        let (path, name) = (entry.path(), entry.file_name());
        if path.extension().is_some_and(|it| it == "rs") {
            sources.push(path);
        } else if name != "target"
            && name != ".git"
            && entry.file_type().is_ok_and(|it| it.is_dir())
        {
            find_sources(&path, sources);
        }
    }
}

/// The sources in a "dep-info" file, which cargo's manual promises beside each program. It is a make
/// rule, in which `\ ` is a space within a name.
fn prerequisites(list: &Path) -> io::Result<Vec<PathBuf>> {
    let rule = fs::read_to_string(list)?.trim_end().replace("\\ ", "\0");
    let names = rule.split(' ').skip(1);
    Ok(names.map(|it| it.replace('\0', " ").into()).collect())
}
