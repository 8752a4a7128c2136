//! Where the kernel's sources and the user's cached builds are.
//!
//! Every program is linked with the kernel, so the command needs the sources at run time. A command
//! in a checkout's `target/` uses that checkout. Any other unpacks the copy that `build.rs` put in it.

use anyhow::{Context, Result};
use std::fs;
use std::path::{Path, PathBuf};

/// Files as pairs of relative path and contents.
type Files<'a> = &'a [(&'a str, &'a [u8])];

/// `FILES` and their `DIGEST`. A debug build in a checkout has no files.
mod embedded {
    include!(concat!(env!("OUT_DIR"), "/sources.rs"));
}

/// A folder laid out like the repository.
pub fn root() -> Result<PathBuf> {
    if let Some(checkout) = enclosing_checkout() {
        return Ok(checkout);
    }
    if embedded::FILES.is_empty() {
        return Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/.."))
            .canonicalize()
            .context(
                "this debug build needs its checkout, which is gone; install a release build",
            );
    }
    let root = crate::cache::version_folder("sources", embedded::DIGEST)?;
    unpack(embedded::FILES, &root)
        .with_context(|| format!("cannot unpack the kernel's sources to {}", root.display()))?;
    Ok(root)
}

/// The user's cache folder for Stacklet, created if need be. Deleting it loses nothing but time.
pub fn cache() -> Result<PathBuf> {
    const REMEDY: &str = "set XDG_CACHE_HOME to a folder that you can write to";
    let cache = dirs::cache_dir()
        .with_context(|| format!("there is no home folder for the cache; {REMEDY}"))?
        .join("stacklet");
    fs::create_dir_all(&cache)
        .with_context(|| format!("cannot create the cache {}; {REMEDY}", cache.display()))?;
    Ok(cache)
}

fn enclosing_checkout() -> Option<PathBuf> {
    let command = std::env::current_exe().ok()?;
    command
        .ancestors()
        .filter(|folder| folder.ends_with("target"))
        .filter_map(Path::parent)
        .find(|folder| folder.join("cli/src/sdk.rs").is_file())
        .map(Path::to_path_buf)
}

/// Makes `root` hold `files`. Each appears by one rename, so no command sees half a file. Looking
/// at every file also mends a cache from which a cleaner took only the oldest.
fn unpack(files: Files, root: &Path) -> Result<()> {
    for (name, contents) in files {
        let path = root.join(name);
        if path.exists() {
            continue;
        }
        let folder = path.parent().unwrap_or(root);
        fs::create_dir_all(folder)?;
        let draft = tempfile::NamedTempFile::new_in(folder)?;
        fs::write(&draft, contents)?;
        // The first writer wins: a second would touch the file, and cargo would build it again.
        if let Err(failure) = draft.persist_noclobber(&path)
            && !path.exists()
        {
            return Err(failure.error.into());
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILES: Files = &[("Cargo.toml", b"one"), ("kernel/src/lib.rs", b"two")];

    fn assert_whole(root: &Path) {
        for (name, contents) in FILES {
            assert_eq!(fs::read(root.join(name)).unwrap(), *contents);
        }
    }

    #[test]
    fn each_of_many_unpackers_sees_the_whole_tree() {
        let root = tempfile::tempdir().unwrap();
        std::thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| {
                    unpack(FILES, root.path()).unwrap();
                    assert_whole(root.path());
                });
            }
        });
        assert_eq!(fs::read_dir(&root).unwrap().count(), 2, "a draft was left");
    }

    #[test]
    fn a_partly_cleared_cache_is_mended() {
        let root = tempfile::tempdir().unwrap();
        unpack(FILES, root.path()).unwrap();
        fs::remove_dir_all(root.path().join("kernel")).unwrap();
        unpack(FILES, root.path()).unwrap();
        assert_whole(root.path());
    }
}
