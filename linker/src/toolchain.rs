//! The parts of a Rust toolchain that the link uses.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

/// The LLVM and the linker of one rustc.
#[derive(Clone, Debug)]
pub struct Toolchain {
    pub(crate) llvm: PathBuf,
    pub(crate) llvm_major: u32,
    pub(crate) lld: PathBuf,
}

impl Toolchain {
    /// Asks `rustc` where its own are. No other LLVM is sure to read that rustc's bitcode.
    pub fn of(rustc: &Path) -> Result<Self> {
        let sysroot = PathBuf::from(ask(rustc, "--print=sysroot")?.trim_end());
        let version = ask(rustc, "-vV")?;
        let llvm_major = version
            .split_once("LLVM version: ")
            .and_then(|(_, rest)| rest.split('.').next()?.parse().ok())
            .context("`rustc -vV` names no LLVM version")?;

        let missing = |what: &str| {
            let sysroot = sysroot.display();
            format!("the Rust in {sysroot} has no {what}; use a toolchain from https://rustup.rs")
        };
        // The `.so` without a version is only a linker script.
        let llvm = std::fs::read_dir(sysroot.join("lib"))
            .into_iter()
            .flatten()
            .flatten()
            .find(|entry| {
                entry
                    .file_name()
                    .as_encoded_bytes()
                    .starts_with(b"libLLVM.so.")
            })
            .with_context(|| missing("libLLVM of its own"))?
            .path();
        let lld = sysroot.join("lib/rustlib/x86_64-unknown-linux-gnu/bin/rust-lld");
        ensure!(lld.is_file(), missing("rust-lld"));
        Ok(Self {
            llvm,
            llvm_major,
            lld,
        })
    }
}

fn ask(rustc: &Path, question: &str) -> Result<String> {
    let output = Command::new(rustc).arg(question).output();
    let output = output.with_context(|| format!("cannot run {}", rustc.display()))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success(),
        "rustc failed: {}",
        complaint.trim()
    );
    String::from_utf8(output.stdout).context("rustc's folder has a name that is not UTF-8")
}
