//! Lets rustc read sources that are in UTF-16.
//!
//! A source finds its modules and its `include_str!` files by relative paths, so a decoded copy
//! needs the same surroundings. The copy of `/a/b.rs` is therefore `a/b.rs` in a mirror of the file
//! system, in which all but the folders on the way to such copies is a link to its original.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::build::cargo::write_if_changed;
use crate::build::inputs::decode_utf16;

pub struct Mirror {
    root: PathBuf,
    /// The files that this build has had decoded.
    added: Vec<PathBuf>,
}

impl Mirror {
    pub fn new(root: PathBuf) -> Self {
        let added = Vec::new();
        Self { root, added }
    }

    /// The path by which cargo is to reach `original`.
    pub fn path(&self, original: &Path) -> PathBuf {
        match original.strip_prefix("/") {
            Ok(relative) if !self.added.is_empty() => self.root.join(relative),
            _ => original.into(),
        }
    }

    /// Decodes `file` and the sources beside it. Returns whether that can be of any help.
    pub fn add(&mut self, file: &Path) -> Result<bool> {
        let file = Path::new("/").join(file.strip_prefix(&self.root).unwrap_or(file));
        let file = file.canonicalize()?;
        if self.added.contains(&file) || decode_utf16(&fs::read(&file)?).is_none() {
            return Ok(false);
        }
        self.added.push(file.clone());
        let copy = self.path(&file);
        let folders = copy.ancestors().skip(1);
        let folders: Vec<_> = folders
            .take_while(|it| it.starts_with(&self.root))
            .collect();
        for folder in folders.into_iter().rev() {
            // Nothing may be written through a link: it would land among the originals.
            if folder.is_symlink() {
                fs::remove_file(folder)?;
            }
            fs::create_dir_all(folder)?;
        }
        self.update(Path::new("/"))?;
        Ok(true)
    }

    /// Makes the mirror's real folder for `original`, and those in it, show what is there now.
    fn update(&self, original: &Path) -> Result<()> {
        let folder = self.path(original);
        let names = |folder: &Path| {
            let entries = folder.read_dir().into_iter().flatten().flatten();
            entries.map(|entry| entry.file_name()).collect::<Vec<_>>()
        };
        for name in
            std::collections::BTreeSet::from_iter([names(original), names(&folder)].concat())
        {
            let (source, copy) = (original.join(&name), folder.join(&name));
            let is_real_folder = copy.symlink_metadata().is_ok_and(|it| it.is_dir());
            if is_real_folder && source.is_dir() {
                self.update(&source)?;
                continue;
            } else if is_real_folder {
                fs::remove_dir_all(&copy)?;
            }
            let text = self.decode(&source)?;
            // A link goes if a copy is due, and the other way round.
            if copy.is_symlink() == text.is_some() || !source.exists() {
                let _ = fs::remove_file(&copy);
            }
            match text {
                Some(text) => write_if_changed(&copy, &text)?,
                None if source.exists() && !copy.is_symlink() => symlink(&source, &copy)?,
                None => {}
            }
        }
        Ok(())
    }

    /// A damaged file stops the build only if the build needs it.
    fn decode(&self, source: &Path) -> Result<Option<String>> {
        let is_needed = self.added.iter().any(|file| file == source);
        let is_rust = source
            .extension()
            .is_some_and(|it| it.eq_ignore_ascii_case("rs"));
        let bytes = ((is_needed || is_rust) && source.is_file()).then(|| fs::read(source));
        match bytes.and_then(|bytes| decode_utf16(&bytes.ok()?)) {
            Some(Err(_)) if !is_needed => Ok(None),
            text => text
                .transpose()
                .with_context(|| format!("cannot read {}", source.display())),
        }
    }
}
