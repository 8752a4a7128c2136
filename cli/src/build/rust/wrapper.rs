//! Makes a package around a single file, since cargo builds nothing less.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::build::cargo::{Workshop, write_if_changed};
use crate::cache::digest;

/// The root of a program of Rust and C. The user's file is then its library.
const WITH_LIBC: &str = "#![no_std]\n#![no_main]\nextern crate stacklet_libc;\n";

/// What a file can use.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Base {
    Kernel,
    /// The kernel, with the C library linked in even if the file never names it.
    KernelAndLibc,
    /// The same, and the C library has what `std` needs. This is for the library's own root.
    ForStd,
    Std,
}

/// Returns the package's name and its manifest.
pub fn wrap(sdk: &Path, workshop: &Workshop, file: &Path, base: Base) -> Result<(String, PathBuf)> {
    let id = digest((file, base));
    let package = workshop.folder.join("packages").join(&id);
    fs::create_dir_all(&package)?;

    let (name, file) = (crate_name(file), quote(file)?);
    let targets = if base == Base::KernelAndLibc {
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
    let crates: &[&str] = match base {
        Base::Std => &["stack"],
        _ => &["kernel", "libc"],
    };
    let mut dependencies = String::new();
    for name in crates {
        dependencies += &format!("stacklet-{name}.path = {}\n", quote(&sdk.join(name))?);
    }
    if base == Base::ForStd {
        dependencies += "stacklet-libc.features = [\"rust-std\"]\n";
    }
    let (name, manifest) = (format!("program-{id}"), package.join("Cargo.toml"));
    let contents = format!(
        "[package]\nname = \"{name}\"\nedition = \"2024\"\n{targets}\n\
         [dependencies]\n{dependencies}[workspace]\n\
         [lints.rust]\nunexpected_cfgs = {{ level = \"warn\", check-cfg = [\"cfg(stacklet)\"] }}\n"
    );
    write_if_changed(&manifest, &contents)?;
    // Start from the versions that the kernel was tested with.
    if !package.join("Cargo.lock").exists() {
        fs::write(
            package.join("Cargo.lock"),
            fs::read(sdk.join("Cargo.lock"))?,
        )?;
    }
    Ok((name, manifest))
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
