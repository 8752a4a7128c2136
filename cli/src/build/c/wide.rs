//! Lets the compilers read sources in UTF-16, through copies in UTF-8.
//!
//! gcc's `-finput-charset` would apply to the system's headers too, and clang has nothing. A header
//! is looked for beside the file that includes it, so all the user's files that a source leads to are
//! copied, into one tree that is laid out as theirs is. Each copy starts by giving the name of its
//! original, for messages, `__FILE__` and debug information.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::build::inputs::read_text;
use crate::output;

/// The flags that name a folder of headers.
const SEARCHES: [&str; 4] = ["-iquote", "-I", "-isystem", "-idirafter"];

pub struct Copies {
    pub folder: PathBuf,
    /// The copy to compile.
    pub source: PathBuf,
    /// These go before the user's, so that a copy is found before its original.
    pub flags: Vec<OsString>,
}

/// Whether `file` starts with a byte-order mark that its reader does not know.
pub fn needs_copy(file: &Path) -> bool {
    let mut start = [0; 2];
    let is_assembly = file.extension().is_some_and(|it| it == "s");
    file.is_file()
        && fs::File::open(file).is_ok_and(|mut file| file.read_exact(&mut start).is_ok())
        && (matches!(start, [0xff, 0xfe] | [0xfe, 0xff]) || is_assembly && start == [0xef, 0xbb])
}

impl Copies {
    /// Copies `source` and its headers into `folder`, if any of them needs it.
    pub fn make(source: &Path, flags: &[OsString], folder: &Path) -> Result<Option<Self>> {
        let searches = searches(flags);
        let files = reached_from(source, &searches)?;
        if !files.keys().any(|file| needs_copy(file)) {
            return Ok(None);
        }
        let folder = std::path::absolute(folder)?;
        for (name, text) in files.values() {
            let copy = place(&folder, name)?;
            fs::create_dir_all(copy.with_file_name(""))?;
            let is_assembly = name.extension().is_some_and(|it| it == "s");
            let directive = if is_assembly { "#" } else { "#line" };
            let name = name
                .to_string_lossy()
                .replace('\\', r"\\")
                .replace('"', "\\\"");
            let mark = format!("{directive} 1 \"{name}\"\n");
            output::write(&copy, [mark.as_bytes(), text].concat())?;
        }
        let mut flags = Vec::new();
        for (flag, original) in searches {
            let copy = place(&folder, &original.join("any"))?.with_file_name("");
            fs::create_dir_all(&copy)?;
            flags.extend([flag.into(), copy.into()]);
        }
        // For a header that only a macro names.
        let beside = std::path::absolute(source)?.with_file_name("");
        flags.extend(["-iquote".into(), beside.into()]);
        Ok(Some(Self {
            source: place(&folder, source)?,
            folder,
            flags,
        }))
    }

    pub fn has(&self, file: &Path) -> bool {
        place(&self.folder, file).is_ok_and(|copy| copy.exists())
    }
}

/// Where the copy of `file` belongs.
fn place(folder: &Path, file: &Path) -> Result<PathBuf> {
    let parent = std::path::absolute(file)?.with_file_name("");
    let real = parent
        .canonicalize()?
        .join(file.file_name().unwrap_or_default());
    Ok(folder.join(real.strip_prefix("/")?))
}

/// The folders that `flags` have the compiler search, each with its flag.
fn searches(flags: &[OsString]) -> Vec<(&'static str, PathBuf)> {
    let search = |(index, flag): (usize, &OsString)| {
        SEARCHES.into_iter().find_map(|kind| {
            let folder = match flag.as_bytes().strip_prefix(kind.as_bytes())? {
                [] => flags.get(index + 1)?,
                attached => OsStr::from_bytes(attached),
            };
            Path::new(folder).is_dir().then(|| (kind, folder.into()))
        })
    };
    flags.iter().enumerate().filter_map(search).collect()
}

/// The name and text of each file that `source` may include, whatever `#if` says, by its place.
fn reached_from(
    source: &Path,
    searches: &[(&str, PathBuf)],
) -> Result<BTreeMap<PathBuf, (PathBuf, Vec<u8>)>> {
    let (mut files, mut pending) = (BTreeMap::new(), vec![source.to_owned()]);
    while let Some(file) = pending.pop() {
        let real = place(Path::new("/"), &file)?;
        if files.contains_key(&real) {
            continue;
        }
        let text = read_text(&file)?;
        let beside = file.with_file_name("");
        for header in String::from_utf8_lossy(&text).lines().filter_map(included) {
            let folders = searches.iter().map(|(_, folder)| folder).chain([&beside]);
            let places = folders.map(|folder| folder.join(header));
            pending.extend(places.filter(|place| place.is_file()));
        }
        files.insert(real, (file, text));
    }
    Ok(files)
}

/// The header that `line` includes.
fn included(line: &str) -> Option<&str> {
    let directive = line.trim_start().strip_prefix('#')?.trim_start();
    let operand = directive.strip_prefix("include")?;
    let name = operand.split(['"', '<', '>']).nth(1)?;
    // The compiler would not look for that one among the copies.
    Some(name).filter(|name| !name.starts_with('/'))
}
