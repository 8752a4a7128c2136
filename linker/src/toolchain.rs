//! What rustc says of itself, and the parts of its toolchain that the link uses.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

const USE_RUSTUP: &str = "install Rust from https://rustup.rs and put ~/.cargo/bin first on PATH";

/// One rustc's answers. A distribution's has them too, though it lacks what a [`Toolchain`] needs.
#[derive(Clone, Debug)]
pub struct Rustc {
    /// The program that was asked.
    pub path: PathBuf,
    /// What `rustc -vV` prints, which differs between any two builds of the compiler.
    pub identity: String,
    /// The folder that it is installed in.
    pub sysroot: PathBuf,
}

impl Rustc {
    /// Asks the compiler at `path`.
    pub fn ask(path: &Path) -> Result<Self> {
        let ask = |question| {
            let output = Command::new(path).arg(question).output();
            let output = output.with_context(|| format!("cannot run {}", path.display()))?;
            let complaint = String::from_utf8_lossy(&output.stderr);
            ensure!(
                output.status.success(),
                "`rustc {question}` failed: {}",
                complaint.trim()
            );
            String::from_utf8(output.stdout).context("rustc's folder has a name that is not UTF-8")
        };
        Ok(Self {
            path: path.to_owned(),
            identity: ask("-vV")?,
            sysroot: ask("--print=sysroot")?.trim_end().into(),
        })
    }

    /// The major version of its LLVM.
    pub fn llvm_major(&self) -> Result<u32> {
        let version = self.identity.split_once("LLVM version: ");
        version
            .and_then(|(_, rest)| rest.split('.').next()?.parse().ok())
            .with_context(|| format!("`rustc -vV` names no LLVM version; {USE_RUSTUP}"))
    }

    /// One of the LLVM tools that come with rustup's rustc, such as `rust-lld`.
    pub fn tool(&self, name: &str) -> Result<PathBuf> {
        let tools = "lib/rustlib/x86_64-unknown-linux-gnu/bin";
        let path = self.sysroot.join(tools).join(name);
        ensure!(path.exists(), self.lacks(name));
        Ok(path)
    }

    /// Its own LLVM and linker. No other LLVM is sure to read its bitcode.
    pub fn toolchain(&self) -> Result<Toolchain> {
        Ok(Toolchain {
            llvm: self
                .own_llvm()
                .with_context(|| self.lacks("libLLVM of its own"))?,
            llvm_major: self.llvm_major()?,
            lld: self.tool("rust-lld")?,
        })
    }

    /// The LLVM that it loads, which for a distribution's rustc is the system's.
    pub(crate) fn llvm(&self) -> Result<PathBuf> {
        let shared = || {
            let listing = Command::new("ldd")
                .arg(self.sysroot.join("bin/rustc"))
                .output()
                .ok()?;
            let listing = String::from_utf8(listing.stdout).ok()?;
            // Its lines are `NAME => PATH (ADDRESS)`.
            let line = listing
                .lines()
                .find(|line| line.trim_start().starts_with("libLLVM"))?;
            Some(line.split_once(" => ")?.1.rsplit_once(" (")?.0.into())
        };
        shared()
            .or_else(|| self.own_llvm())
            .with_context(|| self.lacks("LLVM as a shared library"))
    }

    fn own_llvm(&self) -> Option<PathBuf> {
        let files = self.sysroot.join("lib").read_dir().ok()?;
        // The `.so` without a version is only a linker script.
        let llvm = files.flatten().find(|file| {
            let name = file.file_name();
            name.as_encoded_bytes().starts_with(b"libLLVM.so.")
        });
        llvm.map(|file| file.path())
    }

    fn lacks(&self, what: &str) -> String {
        let sysroot = self.sysroot.display();
        format!("the Rust in {sysroot} has no {what}; {USE_RUSTUP}")
    }
}

/// The LLVM and the linker of one rustc.
#[derive(Clone, Debug)]
pub struct Toolchain {
    pub(crate) llvm: PathBuf,
    pub(crate) llvm_major: u32,
    pub(crate) lld: PathBuf,
}

impl Toolchain {
    /// Asks `rustc` where its own are.
    pub fn of(rustc: &Path) -> Result<Self> {
        Rustc::ask(rustc)?.toolchain()
    }
}
