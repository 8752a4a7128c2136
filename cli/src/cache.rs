//! The user's cache, and the bounds on it. Any number of commands may share it, and a failure to
//! keep or to remove something never fails a build. `build/prune.rs` bounds `builds/`.

use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result};

use crate::sdk;

/// How many versions of the sources, of the Linux runtime and of the bootloader are kept.
const VERSIONS: usize = 4;
/// The bound on each [`Shelf`].
const SHELF_BYTES: u64 = 512 << 20;

const DIGEST_BYTES: usize = 16;

/// A name that stands for `value`.
pub fn digest(value: impl Hash) -> String {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    format!("{:0DIGEST_BYTES$x}", hasher.finish())
}

/// Changes when the command does, and so the code that it would generate.
pub fn own_version() -> Option<SystemTime> {
    modified(&std::env::current_exe().ok()?)
}

fn modified(path: &Path) -> Option<SystemTime> {
    path.metadata().ok()?.modified().ok()
}

/// The folder `kind/version`, which no other command removes before this one ends. Those of other
/// versions go if they have not been used for longest.
pub fn version_folder(kind: &str, version: &str) -> Result<PathBuf> {
    let versions = sdk::cache()?.join(kind);
    let folder = versions.join(version);
    let lock = hold(&folder).with_context(|| format!("cannot write to {}", folder.display()))?;
    std::mem::forget(lock);
    keep_last_used(&versions, "in-use", VERSIONS);
    Ok(folder)
}

fn hold(folder: &Path) -> std::io::Result<File> {
    let path = folder.join("in-use");
    loop {
        fs::create_dir_all(folder)?;
        let lock = File::create(&path)?;
        lock.lock_shared()?;
        // We may have waited for a command that was removing the folder.
        let held = lock.metadata()?.ino();
        if path.metadata().is_ok_and(|now| now.ino() == held) {
            return Ok(lock);
        }
    }
}

/// Removes all but the `most` folders in `parent` that were used last. A command that uses one
/// writes its file named `lock`, and keeps that locked.
pub fn keep_last_used(parent: &Path, lock: &str, most: usize) {
    let folders = parent.read_dir().into_iter().flatten().flatten();
    let mut folders: Vec<_> = folders.map(|entry| entry.path()).collect();
    folders.sort_by_cached_key(|folder| modified(&folder.join(lock)).or_else(|| modified(folder)));
    for folder in folders.iter().rev().skip(most) {
        let mut options = File::options();
        if let Ok(lock) = options.append(true).create(true).open(folder.join(lock))
            && lock.try_lock().is_ok()
        {
            let _ = fs::remove_dir_all(folder);
        }
    }
}

/// Results that took long to make, each under a digest of all that it was made from.
pub struct Shelf {
    folder: PathBuf,
    most_bytes: u64,
}

impl Shelf {
    pub fn named(name: &str) -> Result<Self> {
        Ok(Self {
            folder: sdk::cache()?.join(name),
            most_bytes: SHELF_BYTES,
        })
    }

    pub fn get(&self, key: &str) -> Option<Vec<u8>> {
        let path = self.folder.join(key);
        let file = fs::read(&path).ok()?;
        let _ = File::open(&path).and_then(|file| file.set_modified(SystemTime::now()));
        // A full disk or a power cut may have left part of a file.
        let (stated, contents) = file.split_at_checked(DIGEST_BYTES)?;
        (stated == digest(contents).as_bytes()).then(|| contents.to_vec())
    }

    pub fn put(&self, key: &str, contents: &[u8]) {
        let _ = self.write(key, contents);
        self.trim();
    }

    /// The file appears by one rename, so no other command sees half of it.
    fn write(&self, key: &str, contents: &[u8]) -> Result<()> {
        fs::create_dir_all(&self.folder)?;
        let mut draft = tempfile::NamedTempFile::new_in(&self.folder)?;
        draft.write_all(digest(contents).as_bytes())?;
        draft.write_all(contents)?;
        draft.persist(self.folder.join(key))?;
        Ok(())
    }

    /// Keeps as many of the files that were used last as fit.
    fn trim(&self) {
        let describe = |entry: fs::DirEntry| {
            let about = entry.metadata().ok()?;
            let on_disk = about.len().next_multiple_of(4096);
            Some((about.modified().ok()?, on_disk, entry.path()))
        };
        let entries = self.folder.read_dir().into_iter().flatten().flatten();
        let mut files: Vec<_> = entries.filter_map(describe).collect();
        files.sort();
        let mut total = 0;
        for (_, bytes, path) in files.iter().rev() {
            total += bytes;
            if total > self.most_bytes {
                let _ = fs::remove_file(path);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use super::*;

    fn date(path: &Path, seconds: u64) {
        let time = UNIX_EPOCH + Duration::from_secs(seconds);
        File::open(path).unwrap().set_modified(time).unwrap();
    }

    #[test]
    fn the_oldest_folders_go_unless_they_are_in_use() {
        let parent = tempfile::tempdir().unwrap();
        let folder = |index: u64| parent.path().join(index.to_string());
        // An older command left this one, with no lock.
        fs::create_dir(folder(0)).unwrap();
        date(&folder(0), 0);
        let locks = (1..6).map(|index| {
            let lock = hold(&folder(index)).unwrap();
            date(&folder(index).join("in-use"), index);
            (index == 2).then_some(lock)
        });
        let _held: Vec<File> = locks.flatten().collect();

        keep_last_used(parent.path(), "in-use", 2);
        let kept: Vec<u64> = (0..6).filter(|&it| folder(it).exists()).collect();
        assert_eq!(kept, [2, 4, 5]);
    }

    #[test]
    fn a_shelf_keeps_what_was_used_last_and_gives_nothing_damaged() {
        let folder = tempfile::tempdir().unwrap();
        let shelf = Shelf {
            folder: folder.path().into(),
            most_bytes: 3 * 4096,
        };
        for (key, seconds) in [("a", 1), ("b", 2), ("c", 3)] {
            shelf.put(key, key.as_bytes());
            date(&folder.path().join(key), seconds);
        }
        assert_eq!(shelf.get("a").unwrap(), b"a");
        shelf.put("d", b"whole");
        let kept = ["a", "b", "c", "d"].map(|key| shelf.get(key).is_some());
        assert_eq!(kept, [true, false, true, true]);

        let file = File::options().write(true).open(folder.path().join("d"));
        file.unwrap().set_len(DIGEST_BYTES as u64 + 2).unwrap();
        assert_eq!(shelf.get("d"), None);
    }
}
