//! Finds the programs that the command runs, and says how to get the ones that are missing.

use anyhow::{Context, Result, anyhow, ensure};
use stacklet_linker::Rustc;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

/// The oldest clang worth looking for under a numbered name such as `clang-14`.
const OLDEST_CLANG: u32 = 14;

/// A program that the command runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tool {
    Qemu,
    Gcc,
    Gxx,
    Clang,
    Cargo,
    Rustc,
    Gdb,
}

impl Tool {
    /// The program's usual name.
    pub fn name(self) -> &'static str {
        match self {
            Self::Qemu => "qemu-system-x86_64",
            Self::Gcc => "gcc",
            Self::Gxx => "g++",
            Self::Clang => "clang",
            Self::Cargo => "cargo",
            Self::Rustc => "rustc",
            Self::Gdb => "gdb",
        }
    }

    /// The program's path. The error names the tool and how to get it.
    pub fn find(self) -> Result<PathBuf> {
        if self == Self::Clang {
            return find_clang();
        }
        which::which(self.name()).map_err(|_| self.missing())
    }

    fn missing(self) -> anyhow::Error {
        let remedy = match self {
            Self::Qemu => install_hint("qemu-system-x86", "qemu-system-x86", "qemu-system-x86"),
            Self::Gcc => install_hint("gcc", "gcc", "gcc"),
            Self::Gxx => install_hint("g++", "gcc-c++", "gcc"),
            Self::Clang => install_hint("clang", "clang", "clang"),
            Self::Gdb => install_hint("gdb", "gdb", "gdb"),
            Self::Cargo | Self::Rustc => {
                "install Rust from https://rustup.rs and put ~/.cargo/bin on PATH".into()
            }
        };
        anyhow!("{} was not found on PATH; {remedy}", self.name())
    }
}

/// How to install a package here, given its names on Debian, Fedora and Arch.
pub fn install_hint(debian: &str, fedora: &str, arch: &str) -> String {
    let command = if Path::new("/etc/debian_version").exists() {
        format!("apt-get install {debian}")
    } else if Path::new("/etc/redhat-release").exists() {
        format!("dnf install {fedora}")
    } else if Path::new("/etc/arch-release").exists() {
        format!("pacman -S {arch}")
    } else {
        return format!("install it with your package manager (Debian calls it {debian})");
    };
    format!("install it with `sudo {command}`")
}

/// The rustc on `PATH`, which is asked once.
pub fn rustc() -> Result<&'static Rustc> {
    static RUSTC: OnceLock<Rustc> = OnceLock::new();
    if let Some(rustc) = RUSTC.get() {
        return Ok(rustc);
    }
    let rustc = Rustc::ask(&Tool::Rustc.find()?)?;
    Ok(RUSTC.get_or_init(|| rustc))
}

/// What a program prints when asked a simple question, such as its version.
pub fn ask(program: &Path, arguments: &[&str]) -> Result<String> {
    let question = || format!("`{} {}`", program.display(), arguments.join(" "));
    let output = Command::new(program)
        .args(arguments)
        .output()
        .with_context(|| format!("cannot run {}", question()))?;
    ensure!(
        output.status.success(),
        "{} failed: {}",
        question(),
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

/// The newest clang whose bitcode we can read. We read it with rustc's LLVM, and LLVM understands
/// older bitcode but not newer.
fn find_clang() -> Result<PathBuf> {
    let llvm = rustc()?.llvm_major()?;
    let numbered = (OLDEST_CLANG..=llvm)
        .rev()
        .find_map(|major| Some((major, which::which(format!("clang-{major}")).ok()?)));
    if let Some((major, path)) = &numbered
        && *major == llvm
    {
        return Ok(path.clone());
    }
    let plain = which::which("clang").ok().and_then(|path| {
        let major = number_after(&ask(&path, &["--version"]).ok()?, "clang version ")?;
        Some((major, path))
    });
    choose_clang(numbered.into_iter().chain(plain).collect(), llvm)
}

fn choose_clang(mut found: Vec<(u32, PathBuf)>, llvm: u32) -> Result<PathBuf> {
    found.sort();
    if let Some((_, path)) = found.iter().rfind(|(major, _)| *major <= llvm) {
        return Ok(path.clone());
    }
    let Some((major, path)) = found.first() else {
        return Err(Tool::Clang.missing());
    };
    Err(anyhow!(
        "{} is clang {major}, whose bitcode rustc's LLVM {llvm} cannot read; \
         install clang-{llvm}, run `rustup update`, or use `--cc gcc`",
        path.display()
    ))
}

/// The whole number that follows `label` in `text`.
pub fn number_after(text: &str, label: &str) -> Option<u32> {
    let (_, rest) = text.split_once(label)?;
    rest.split(|c: char| !c.is_ascii_digit())
        .next()?
        .parse()
        .ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn choose(majors: &[u32]) -> Result<PathBuf> {
        let found = majors.iter().map(|m| (*m, format!("clang-{m}").into()));
        choose_clang(found.collect(), 22)
    }

    #[test]
    fn clang_is_the_newest_that_rustc_can_read() {
        assert_eq!(choose(&[19, 14]).unwrap(), Path::new("clang-19"));
        assert_eq!(choose(&[14, 22]).unwrap(), Path::new("clang-22"));
        assert_eq!(choose(&[14, 23]).unwrap(), Path::new("clang-14"));
    }

    #[test]
    fn a_clang_that_is_too_new_or_missing_comes_with_a_remedy() {
        let too_new = choose(&[23]).unwrap_err().to_string();
        assert!(too_new.contains("is clang 23") && too_new.contains("install clang-22"));
        let missing = choose(&[]).unwrap_err().to_string();
        assert!(missing.contains("clang was not found") && missing.contains("install"));
    }

    #[test]
    fn versions_are_read_from_vendor_banners() {
        let major = |banner| number_after(banner, "clang version ");
        assert_eq!(major("Debian clang version 22.1.8 (1~deb12u1)"), Some(22));
        assert_eq!(major("clang version 23git"), Some(23));
        assert_eq!(major("gcc version 12.2.0"), None);
    }
}
