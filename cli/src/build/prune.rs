//! Keeps the cache of Rust builds from growing without bound. A failure here never fails a build.

use std::fs;
use std::path::Path;

use crate::cache;

/// How many workshops are kept. Each package has one, and single files share one.
const WORKSHOPS: usize = 24;
/// How many single files a workshop builds before it starts afresh.
const PROGRAMS: usize = 128;
/// The same for its size. Cargo removes nothing, so each new compiler, flag or dependency adds to it.
const WORKSHOP_BYTES: u64 = 4 << 30;

/// Removes the workshops in `builds` that were entered longest ago, unless they are in use.
pub fn old_workshops(builds: &Path) {
    cache::keep_last_used(builds, "lock", WORKSHOPS);
}

/// Empties a workshop, which the caller has entered, if it is full. That costs one build of the
/// kernel, and needs no knowledge of which of cargo's files belong to which program.
pub fn full_workshop(folder: &Path) {
    let packages = folder.join("packages");
    let programs = packages.read_dir().map_or(0, Iterator::count);
    if programs > PROGRAMS || bytes_in(folder) > WORKSHOP_BYTES {
        let entries = folder.read_dir().into_iter().flatten().flatten();
        // That passes over the lock, which is no folder.
        entries.for_each(|entry| _ = fs::remove_dir_all(entry.path()));
    }
}

fn bytes_in(folder: &Path) -> u64 {
    let bytes = |entry: fs::DirEntry| match entry.metadata() {
        Ok(about) if about.is_dir() => bytes_in(&entry.path()),
        about => about.map_or(0, |about| about.len()),
    };
    let entries = folder.read_dir().into_iter().flatten().flatten();
    entries.map(bytes).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_workshop_is_emptied_when_it_has_too_many_programs() {
        let workshop = tempfile::tempdir().unwrap();
        let target = workshop.path().join("target");
        fs::create_dir(&target).unwrap();
        for count in 1..=PROGRAMS + 1 {
            fs::create_dir_all(workshop.path().join(format!("packages/{count}"))).unwrap();
            full_workshop(workshop.path());
            assert_eq!(target.exists(), count <= PROGRAMS);
        }
    }

    #[test]
    fn a_workshop_is_emptied_when_it_is_too_large() {
        let workshop = tempfile::tempdir().unwrap();
        let (lock, deep) = (workshop.path().join("lock"), workshop.path().join("a/b"));
        fs::create_dir_all(&deep).unwrap();
        fs::write(&lock, "").unwrap();
        let sparse = fs::File::create(deep.join("large")).unwrap();
        for bytes in [WORKSHOP_BYTES, WORKSHOP_BYTES + 1] {
            sparse.set_len(bytes).unwrap();
            full_workshop(workshop.path());
            assert_eq!(deep.exists(), bytes == WORKSHOP_BYTES);
        }
        assert!(lock.exists());
    }
}
