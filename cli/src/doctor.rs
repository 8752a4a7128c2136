//! `stacklet doctor`: what this machine has, what it lacks, and how to get it.

use crate::tools::{self, Tool};
use crate::{disk, sdk};
use anyhow::{Context, Result, ensure};
use std::path::PathBuf;
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Args {}

/// One thing that the command uses.
struct Check {
    name: &'static str,
    /// What does not work without it, or `None` if nothing works.
    only_for: Option<&'static str>,
    find: fn() -> Result<PathBuf>,
}

#[rustfmt::skip]
const CHECKS: &[Check] = &[
    Check { name: "rustc", only_for: None, find: recent_rustc },
    Check { name: "cargo", only_for: None, find: || Tool::Cargo.find() },
    Check { name: "rust-lld", only_for: None, find: || tools::rustc()?.tool("rust-lld") },
    Check { name: "gcc", only_for: None, find: || Tool::Gcc.find() },
    Check { name: "QEMU", only_for: None, find: || Tool::Qemu.find() },
    Check { name: "cache", only_for: None, find: writable_cache },
    Check { name: "sources", only_for: None, find: sdk::root },
    Check { name: "clang", only_for: Some("--cc clang"), find: || Tool::Clang.find() },
    Check { name: "g++", only_for: Some("C++ with `stacklet cc`"), find: || Tool::Gxx.find() },
    Check { name: "gdb", only_for: Some("--gdb"), find: || Tool::Gdb.find() },
    Check { name: "rust-src", only_for: Some("--boot bios and uefi"), find: rust_sources },
    Check { name: "OVMF", only_for: Some("--boot uefi"), find: disk::uefi_firmware },
];

/// Prints a line for each check. Fails only if something is missing that every program needs.
pub fn run(_: Args) -> Result<ExitCode> {
    let mut ready = true;
    for Check {
        name,
        only_for,
        find,
    } in CHECKS
    {
        match (find(), only_for) {
            (Ok(path), _) => println!("ok       {name:9}{}", path.display()),
            (Err(why), Some(purpose)) => println!("missing  {name:9}only for {purpose}: {why:#}"),
            (Err(why), None) => {
                println!("MISSING  {name:9}{why:#}");
                ready = false;
            }
        }
    }
    if ready {
        println!("\nReady. Try `stacklet run`.");
        Ok(ExitCode::SUCCESS)
    } else {
        println!("\nNot ready: programs need everything that is marked MISSING.");
        Ok(ExitCode::FAILURE)
    }
}

fn recent_rustc() -> Result<PathBuf> {
    const OLDEST: &str = env!("CARGO_PKG_RUST_VERSION");
    let rustc = tools::rustc()?;
    let version = rustc.identity.lines().next().unwrap_or_default();
    ensure!(
        tools::number_after(version, "rustc 1.") >= tools::number_after(OLDEST, "1."),
        "{version} is older than {OLDEST}; run `rustup update stable`, or see https://rustup.rs"
    );
    Ok(rustc.path.clone())
}

fn writable_cache() -> Result<PathBuf> {
    let cache = sdk::cache()?;
    tempfile::tempfile_in(&cache).with_context(|| {
        format!(
            "cannot write to {}; set XDG_CACHE_HOME to another folder",
            cache.display()
        )
    })?;
    Ok(cache)
}

fn rust_sources() -> Result<PathBuf> {
    Ok(disk::compilers_with_sources()?[0].join("lib/rustlib/src"))
}
