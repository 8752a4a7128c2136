//! The linker that does the real work: the one that the kernel's build would have used.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Output};
use std::{env, fs};

use anyhow::{Context, Result, bail};

use super::Supplies;
use super::arguments::{Arguments, Word};
use super::inputs::Inputs;
use super::room::RECORDS;
use crate::link::KEPT;

pub struct Linker(PathBuf);

impl Linker {
    /// Scripts and options differ a little between GNU ld and lld, so Cargo gets lld and make gets ld.
    pub fn choose(arguments: &Arguments, inputs: &Inputs, supplies: &dyn Supplies) -> Result<Self> {
        if let Some(chosen) = &arguments.linker {
            return Ok(Self(chosen.clone()));
        }
        let lld = || {
            let own = supplies.rustc().and_then(|rustc| rustc.tool("rust-lld"));
            own.ok()
                .or_else(|| on_path("rust-lld"))
                .or_else(|| on_path("ld.lld"))
        };
        let found = match arguments.are_for_lld || inputs.are_from_rustc() {
            true => lld().or_else(|| on_path("ld")),
            false => on_path("ld").or_else(lld),
        };
        found.map(Self).context("there is no `ld` on PATH; install binutils, or name a linker with --stacklet-linker=PATH")
    }

    fn command(&self) -> Command {
        let mut command = Command::new(&self.0);
        // lld tells by its own name which linker to be, and these names do not say.
        if self
            .0
            .file_name()
            .is_some_and(|name| name == "rust-lld" || name == "lld")
        {
            command.args(["-flavor", "gnu"]);
        }
        command
    }

    pub fn is_gnu_ld(&self) -> Result<bool> {
        Ok(self.run(["--version"])?.stdout.starts_with(b"GNU ld"))
    }

    pub fn pass_on(&self, words: &[Word]) -> Result<ExitStatus> {
        let status = self
            .command()
            .args(words.iter().map(Word::original))
            .status();
        status.with_context(|| format!("cannot run {}", self.0.display()))
    }

    /// Returns what it has printed.
    pub fn run(&self, words: impl IntoIterator<Item: AsRef<OsStr>>) -> Result<Output> {
        let output = self.command().args(words).output();
        let output = output.with_context(|| format!("cannot run {}", self.0.display()))?;
        if !output.status.success() {
            let complaint = String::from_utf8_lossy(&output.stderr);
            let cause = match complaint.contains("__stacklet_port_allocate") {
                true => "the kernel names no `Port`; add `stacklet_port::install!(Kernel);`",
                false => "the link failed",
            };
            bail!("{cause}\n{}", complaint.trim_end());
        }
        Ok(output)
    }

    /// Returns the image, with the relocations that show the proof where pointers are.
    pub fn link(&self, words: &[OsString], scratch: &Path) -> Result<(Vec<u8>, Output)> {
        let image = scratch.join("image");
        let kept = KEPT.iter().chain([&RECORDS]);
        let kept =
            Vec::from_iter(kept.map(|symbol| OsString::from(format!("--undefined={symbol}"))));
        // Of two outputs, the last counts.
        let ours = ["--emit-relocs".into(), "-o".into(), image.clone().into()];
        let output = self.run(words.iter().chain(&kept).chain(&ours))?;
        Ok((fs::read(image)?, output))
    }
}

/// A program on `PATH` that is not this one under another name.
fn on_path(name: &str) -> Option<PathBuf> {
    let ourselves = env::current_exe().and_then(fs::canonicalize).ok();
    let folders = env::var_os("PATH")?;
    let mut candidates = env::split_paths(&folders).map(|folder| folder.join(name));
    candidates.find(|path| path.is_file() && path.canonicalize().ok() != ourselves)
}
