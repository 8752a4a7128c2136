//! Embeds the repository's sources in the command, so that it works with no checkout (see `sdk.rs`).

use std::fmt::Write;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::{env, fs};

/// What guest builds read, and the other workspace members, without which cargo refuses to work.
const SOURCES: &[&str] = &[
    "Cargo.lock",
    "Cargo.toml",
    "LICENSE-APACHE",
    "LICENSE-MIT",
    "bench",
    "boot",
    "cli",
    "examples",
    "include",
    "kernel",
    "libc",
    "linker",
    "linux",
    "port",
    "qemu-tests",
    "runtime",
    "stack",
];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let checkout = Path::new(&env::var("CARGO_MANIFEST_DIR")?)
        .join("..")
        .canonicalize()?;
    let out = Path::new(&env::var("OUT_DIR")?).canonicalize()?;
    println!("cargo::rerun-if-changed=build.rs");

    // A developer's build uses its checkout in place, and should not be redone for each edit there.
    let in_place = env::var("PROFILE")? == "debug" && out.starts_with(checkout.join("target"));
    let mut files = Vec::new();
    for source in SOURCES.iter().map(|name| checkout.join(name)) {
        if !in_place && source.exists() {
            println!("cargo::rerun-if-changed={}", source.display());
            collect(source, &mut files)?;
        }
    }
    files.sort();

    let mut digest = DefaultHasher::new();
    let mut code = String::from("pub static FILES: super::Files = &[\n");
    for path in &files {
        let name = path.strip_prefix(&checkout)?;
        (name, fs::read(path)?).hash(&mut digest);
        writeln!(code, "    ({name:?}, include_bytes!({path:?})),")?;
    }
    writeln!(
        code,
        "];\npub const DIGEST: &str = \"{:016x}\";",
        digest.finish()
    )?;
    Ok(fs::write(out.join("sources.rs"), code)?)
}

/// Adds the files at or under `path`, leaving out build output and hidden files.
fn collect(path: PathBuf, files: &mut Vec<PathBuf>) -> std::io::Result<()> {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    if name == "target" || name.starts_with('.') {
        return Ok(());
    }
    if path.is_dir() {
        for entry in fs::read_dir(path)? {
            collect(entry?.path(), files)?;
        }
    } else if path.is_file() {
        files.push(path);
    }
    Ok(())
}
