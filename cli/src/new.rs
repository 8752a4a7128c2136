//! `stacklet new`: starts a Cargo package, and keeps the kernel's sources in it up to date.
//!
//! Editors and plain cargo need the kernel at a path that the manifest can name. The cache will not
//! do, since it may be cleared and differs from one user to the next. So each package has a copy.

use std::collections::BTreeMap;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};

use crate::{build, output, sdk};

/// The folder in a package that holds the copy.
const COPY: &str = ".stacklet";
/// The crates that a program may depend on, and the manifest that they inherit from.
const COPIED: [&str; 7] = [
    "Cargo.toml",
    "boot",
    "include",
    "kernel",
    "libc",
    "runtime",
    FOR_STD,
];
/// The one crate that is for programs with `std`.
const FOR_STD: &str = "stack";

#[derive(clap::Args)]
pub struct Args {
    /// A new or empty folder. The package is named after it
    folder: PathBuf,
}

pub fn run(Args { folder }: Args) -> Result<ExitCode> {
    let shown = folder.display();
    let is_empty = |mut entries: fs::ReadDir| {
        entries.all(|entry| entry.is_ok_and(|it| it.file_name() == ".git"))
    };
    ensure!(
        !folder.exists() || folder.read_dir().is_ok_and(is_empty),
        "{shown} is already there; name a new or empty folder"
    );
    let sdk = sdk::root()?;
    fs::create_dir_all(folder.join("src")).with_context(|| format!("cannot create {shown}"))?;

    let name = build::crate_name(&folder.canonicalize()?);
    let manifest = include_str!("../templates/manifest.toml").replace("NAME", &name);
    output::write(&folder.join("Cargo.toml"), manifest)?;
    output::write(
        &folder.join("src/main.rs"),
        include_str!("../templates/main.rs"),
    )?;
    output::write(&folder.join(".gitignore"), format!("/{COPY}\n/target\n"))?;
    // Start from the versions that the kernel was tested with. Cargo drops those it does not need.
    output::write(
        &folder.join("Cargo.lock"),
        fs::read(sdk.join("Cargo.lock"))?,
    )?;
    refresh(&folder, &sdk)?;

    let path = folder.to_string_lossy();
    println!(
        "Created the package {name}. Run it with: stacklet run {}",
        shlex::try_quote(&path)?
    );
    Ok(ExitCode::SUCCESS)
}

/// Makes the copy in `package` equal to the sources in `sdk`, if the package uses one. A link in
/// its place is the user's choice of sources, and stays.
pub fn refresh(package: &Path, sdk: &Path) -> Result<()> {
    let copy = package.join(COPY);
    let manifest = fs::read_to_string(package.join("Cargo.toml")).unwrap_or_default();
    // TOML has two kinds of quotes.
    let manifest = manifest.replace('\'', "\"");
    let uses = |folder: &str| manifest.matches(&format!("\"{COPY}/{folder}")).count();
    if uses("") == 0 || copy.is_symlink() {
        return Ok(());
    }
    // Cargo refuses our root manifest within a workspace that does not exclude it, and a program
    // with `std` has no need of it.
    let parts = match uses(FOR_STD) == uses("") {
        true => &[FOR_STD],
        false => &COPIED[..],
    };
    let copied = mirror(sdk, &copy, parts);
    copied.with_context(|| format!("cannot copy Stacklet's crates to {}", copy.display()))
}

/// Touches only the files that differ, so that cargo rebuilds only what has changed.
fn mirror(from: &Path, to: &Path, parts: &[&str]) -> io::Result<()> {
    let (wanted, present) = (read_sources(from, parts)?, read_sources(to, parts)?);
    for name in present.keys().filter(|name| !wanted.contains_key(*name)) {
        fs::remove_file(to.join(name))?;
    }
    for (name, contents) in &wanted {
        if present.get(name) != Some(contents) {
            let path = to.join(name);
            fs::create_dir_all(path.with_file_name(""))?;
            fs::write(path, contents)?;
        }
    }
    Ok(())
}

/// The contents of the files in `parts`, by their paths from `root`.
fn read_sources(root: &Path, parts: &[&str]) -> io::Result<BTreeMap<PathBuf, Vec<u8>>> {
    let mut files = BTreeMap::new();
    let mut pending: Vec<_> = parts.iter().map(PathBuf::from).collect();
    while let Some(name) = pending.pop() {
        let path = root.join(&name);
        if path.is_symlink() || name.ends_with("target") {
            continue;
        } else if path.is_dir() {
            for entry in path.read_dir()? {
                pending.push(name.join(entry?.file_name()));
            }
        } else if path.is_file() {
            files.insert(name, fs::read(path)?);
        }
    }
    Ok(files)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tree(files: &[(&str, &str)]) -> tempfile::TempDir {
        let root = tempfile::tempdir().unwrap();
        for (name, contents) in files {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, contents).unwrap();
        }
        root
    }

    const USES_COPY: (&str, &str) = ("Cargo.toml", r#"path = ".stacklet/kernel""#);

    #[test]
    fn an_upgrade_changes_adds_and_removes_files_and_touches_no_others() {
        let sdk = tree(&[
            ("kernel/same", "1"),
            ("kernel/changed", "2"),
            ("runtime/added", "3"),
        ]);
        let package = tree(&[
            USES_COPY,
            (".stacklet/kernel/same", "1"),
            (".stacklet/kernel/changed", "old"),
            (".stacklet/kernel/removed", "old"),
        ]);
        let copy = package.path().join(COPY);
        let same = fs::File::open(copy.join("kernel/same")).unwrap();
        same.set_modified(std::time::UNIX_EPOCH).unwrap();

        refresh(package.path(), sdk.path()).unwrap();
        assert_eq!(read_sources(&copy, &COPIED).unwrap().len(), 3);
        assert_eq!(
            read_sources(&copy, &COPIED).unwrap(),
            read_sources(sdk.path(), &COPIED).unwrap()
        );
        assert_eq!(
            same.metadata().unwrap().modified().unwrap(),
            std::time::UNIX_EPOCH
        );
    }

    #[test]
    fn other_packages_and_linked_sources_are_left_alone() {
        let sdk = tree(&[("kernel/file", "ours")]);
        let other = tree(&[("Cargo.toml", r#"path = "../kernel""#)]);
        refresh(other.path(), sdk.path()).unwrap();
        assert!(!other.path().join(COPY).exists());

        let (package, fork) = (tree(&[USES_COPY]), tree(&[("kernel/file", "theirs")]));
        std::os::unix::fs::symlink(&fork, package.path().join(COPY)).unwrap();
        refresh(package.path(), sdk.path()).unwrap();
        assert_eq!(
            fs::read(fork.path().join("kernel/file")).unwrap(),
            b"theirs"
        );
    }
}
