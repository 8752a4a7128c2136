//! Builds the Rust in an image: the user's with the kernel, or for C alone the kernel with libc.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use stacklet_linker::Origin;

use super::Build;
use super::c::{Compiler, Flags};
use super::cargo::{Workshop, write_if_changed};
use super::inputs::Rust;
use super::progress::Progress;
use super::prune;
use super::swapped::Record;
use crate::{new, sdk};

const BITCODE_MAGIC: &[u8] = b"BC\xc0\xde";

/// The root of a program of Rust and C. The user's file is then its library.
const WITH_LIBC: &str = "#![no_std]\n#![no_main]\nextern crate stacklet_libc;\n";

/// Returns the objects and archives to link.
pub(super) fn build(build: &Build<'_>, rust: Option<&Rust>, has_c: bool) -> Result<Vec<PathBuf>> {
    let mut progress = Progress::new();
    let builds = sdk::cache()?.join("builds");
    // Cargo takes two packages of one name for the same, so packages never share a workshop.
    let folder = builds.join(match rust {
        Some(Rust::Package(folder)) => digest(folder),
        _ => digest(&build.sdk),
    });
    let workshop = Workshop::enter(folder, &mut progress)?;
    prune::old_workshops(&builds);
    prune::full_workshop(&workshop.folder);
    let (package, name) = match rust {
        Some(Rust::Package(folder)) => {
            new::refresh(folder, &build.sdk)?;
            (folder.clone(), folder.clone())
        }
        Some(Rust::File(file)) => (wrap(build, &workshop, file, has_c)?, file.clone()),
        None => {
            let host = build.sdk.join("libc/host/src/main.rs");
            (wrap(build, &workshop, &host, false)?, host)
        }
    };
    let record = Record::of(&package, &workshop.folder);
    // In the shared workshop, leave the kernel and the other programs as they are.
    let own_packages = match package.strip_prefix(workshop.folder.join("packages")) {
        Ok(id) => format!("program-{}", id.display()),
        Err(_) => String::new(),
    };
    record
        .forget_if_swapped(&own_packages)
        .with_context(|| damaged(&workshop))?;
    let listed = workshop.build(&package, &mut progress)?;
    // The build is good without its record.
    let _ = record.update(&listed);

    // Take copies, so that another build may have the workshop while code is generated.
    let (mut objects, mut modules, mut library_flags) = (Vec::new(), Vec::new(), Vec::new());
    for (index, line) in listed.lines().enumerate() {
        if line.starts_with('-') {
            library_flags.push(shlex::try_quote(line)?);
            continue;
        }
        let input = Path::new(line);
        let contents = fs::read(input).with_context(|| damaged(&workshop))?;
        let file_name = input.file_name().unwrap_or_default().to_string_lossy();
        let copy = build.scratch.join(format!("rust-{index}-{file_name}"));
        if contents.starts_with(BITCODE_MAGIC) {
            let cached = input.with_file_name(digest((&contents, build.checks, own_version())));
            if fs::copy(&cached, &copy).is_err() {
                modules.push((contents, copy.clone(), cached));
            }
        } else {
            fs::write(&copy, contents)?;
        }
        objects.push(copy);
    }
    drop(workshop);

    for (bitcode, object, cached) in modules {
        progress.step("generating code");
        build.compile_module(&bitcode, &name, Origin::Rust, &object)?;
        // A newer build may have removed the folder. Then there is nothing to keep this for.
        let _ = keep(&object, &cached);
    }
    objects.extend(Flags::parse(&library_flags)?.libraries(Compiler::Gcc)?);
    Ok(objects)
}

fn damaged(workshop: &Workshop) -> String {
    format!("the cache is damaged; delete {}", workshop.folder.display())
}

/// Copies `object` so that no other command sees half of it.
fn keep(object: &Path, cached: &Path) -> Result<()> {
    let draft = tempfile::NamedTempFile::new_in(cached.with_file_name(""))?;
    fs::copy(object, &draft)?;
    draft.persist(cached)?;
    Ok(())
}

/// Makes a package around a single file, and returns its folder.
fn wrap(build: &Build<'_>, workshop: &Workshop, file: &Path, has_c: bool) -> Result<PathBuf> {
    let id = digest((file, has_c));
    let package = workshop.folder.join("packages").join(&id);
    fs::create_dir_all(&package)?;

    let name = crate_name(file);
    let (file, kernel, libc) = (
        quote(file)?,
        quote(&build.sdk.join("kernel"))?,
        quote(&build.sdk.join("libc"))?,
    );
    let targets = if has_c {
        write_if_changed(
            &package.join("main.rs"),
            &format!("{WITH_LIBC}extern crate {name};\n"),
        )?;
        format!(
            "[lib]\nname = \"{name}\"\npath = {file}\n[[bin]]\nname = \"{name}_with_c\"\npath = \"main.rs\""
        )
    } else {
        format!("[[bin]]\nname = \"{name}\"\npath = {file}")
    };
    let manifest = format!(
        "[package]\nname = \"program-{id}\"\nedition = \"2024\"\n{targets}\n\
         [dependencies]\nstacklet-kernel.path = {kernel}\nstacklet-libc.path = {libc}\n[workspace]\n"
    );
    write_if_changed(&package.join("Cargo.toml"), &manifest)?;
    // Start from the versions that the kernel was tested with.
    if !package.join("Cargo.lock").exists() {
        fs::write(
            package.join("Cargo.lock"),
            fs::read(build.sdk.join("Cargo.lock"))?,
        )?;
    }
    Ok(package)
}

/// The file's stem, as far as that can be a crate's name. It starts every symbol in a backtrace.
pub fn crate_name(file: &Path) -> String {
    const TAKEN: &str = "alloc as async await box break build const continue core crate deps do dyn else enum \
        examples extern false final fn for gen if impl in incremental let loop macro match mod move mut pub \
        ref return self stacklet static std struct super test trait true try type unsafe use where while yield";
    let stem = file.file_stem().unwrap_or_default().to_string_lossy();
    let name = stem
        .to_lowercase()
        .replace(|c: char| !c.is_ascii_alphanumeric(), "_");
    let is_usable = name.starts_with(|c: char| c.is_ascii_alphabetic())
        && !TAKEN.split(' ').any(|taken| taken == name)
        && !name.starts_with("stacklet_");
    if is_usable {
        name
    } else {
        format!("program_{}", name.trim_matches('_'))
    }
}

/// A path as a TOML string. JSON's escapes are TOML's too.
fn quote(path: &Path) -> Result<String> {
    let text = path
        .to_str()
        .with_context(|| format!("cargo needs UTF-8 paths; rename {}", path.display()))?;
    Ok(serde_json::to_string(text)?)
}

/// Changes when the command does, and so the code that it would generate.
fn own_version() -> Option<std::time::SystemTime> {
    std::env::current_exe()
        .ok()?
        .metadata()
        .ok()?
        .modified()
        .ok()
}

pub(super) fn digest(value: impl Hash) -> String {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    format!("{:016x}", hasher.finish())
}
