//! BIOS and UEFI disk images, made by the tool in `boot/disk`, which is built on first use.

use crate::tools::{self, rustc};
use crate::{cache, sdk};
use anyhow::{Context, Result, bail, ensure};
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

/// The firmware that starts a disk image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Firmware {
    Bios,
    Uefi,
}

impl Firmware {
    /// The feature of `boot/disk` for this firmware, and its first argument.
    fn name(self) -> &'static str {
        match self {
            Self::Bios => "bios",
            Self::Uefi => "uefi",
        }
    }
}

/// Writes a raw disk image that boots the kernel `elf`.
pub fn make_image(elf: &Path, firmware: Firmware, image: &Path) -> Result<()> {
    let tool = disk_tool(firmware)?;

    // The bootloader reads the whole file through the firmware, and most of it is for debuggers.
    let stripped = tempfile::NamedTempFile::new()?;
    let mut strip = Command::new(rustc()?.tool("rust-objcopy")?);
    strip
        .args(["--strip-all", "--"])
        .arg(elf)
        .arg(stripped.path());
    strip.env("LD_LIBRARY_PATH", llvm_folder()?);
    let mut wrap = Command::new(tool);
    wrap.arg(firmware.name()).arg(stripped.path()).arg(image);
    wrap.env("RUST_BACKTRACE", "0");

    for mut step in [strip, wrap] {
        let output = step
            .output()
            .with_context(|| format!("cannot run {:?}", step.get_program()))?;
        ensure!(
            output.status.success(),
            "cannot make the disk image {}: {}",
            image.display(),
            String::from_utf8_lossy(&output.stderr).trim()
        );
    }
    Ok(())
}

/// The UEFI firmware, as one file for QEMU's `-bios`.
pub fn uefi_firmware() -> Result<PathBuf> {
    const PLACES: &[&str] = &[
        "/usr/share/ovmf/OVMF.fd",           // Debian, Ubuntu
        "/usr/share/edk2/ovmf/OVMF_CODE.fd", // Fedora
        "/usr/share/edk2/x64/OVMF.4m.fd",    // Arch
        "/usr/share/OVMF/OVMF.fd",           // Alpine
    ];
    if let Some(path) = std::env::var_os("STACKLET_OVMF").map(PathBuf::from) {
        ensure!(
            path.is_file(),
            "STACKLET_OVMF names {}, which is not a file",
            path.display()
        );
        return Ok(path);
    }
    PLACES
        .iter()
        .map(PathBuf::from)
        .find(|path| path.is_file())
        .with_context(|| {
            let remedy = tools::install_hint("ovmf", "edk2-ovmf", "edk2-ovmf");
            format!(
                "the UEFI firmware OVMF was not found; {remedy}, or set STACKLET_OVMF to its file"
            )
        })
}

/// The sysroots of the compilers that have the standard library's sources, the user's own first.
/// The bootloader needs them, since it compiles `core` for targets of its own.
pub fn compilers_with_sources() -> Result<Vec<PathBuf>> {
    let mut sysroots = vec![rustc()?.sysroot.clone(), PathBuf::from("/usr")];
    sysroots.dedup();
    let needs = [
        "bin/rustc",
        "bin/cargo",
        "lib/rustlib/src/rust/library/core",
    ];
    sysroots.retain(|sysroot| needs.iter().all(|part| sysroot.join(part).exists()));
    ensure!(
        !sysroots.is_empty(),
        "the bootloader needs the sources of Rust's standard library; run \
         `rustup component add rust-src`, or on Debian 12 \
         `sudo apt-get install rustc-web cargo-web rust-web-src`"
    );
    Ok(sysroots)
}

/// Where rustc's LLVM library is. `rust-objcopy` does not find it unaided.
fn llvm_folder() -> Result<PathBuf> {
    Ok(rustc()?.sysroot.join("lib"))
}

/// The tool for `firmware`, from the cache. It is kept under a digest of its own sources, so that
/// every version of the command and every checkout share it.
fn disk_tool(firmware: Firmware) -> Result<PathBuf> {
    let source = sdk::root()?.join("boot/disk");
    let mut digest = DefaultHasher::new();
    for name in ["Cargo.toml", "Cargo.lock", "src/main.rs"] {
        let path = source.join(name);
        fs::read(&path)
            .with_context(|| format!("cannot read {}", path.display()))?
            .hash(&mut digest);
    }
    let folder = cache::version_folder("disk", &format!("{:016x}", digest.finish()))?;
    let tool = folder.join(firmware.name());
    if tool.exists() {
        return Ok(tool);
    }

    let compilers = compilers_with_sources()?;
    eprintln!(
        "Building the {} bootloader. This takes a few minutes, once.",
        firmware.name()
    );
    let progress = indicatif::ProgressBar::new_spinner()
        .with_style(indicatif::ProgressStyle::with_template(
            "{spinner} {elapsed} {msg}",
        )?)
        .with_finish(indicatif::ProgressFinish::AndClear)
        .with_message("waiting for another stacklet that is building it");
    progress.enable_steady_tick(Duration::from_millis(200));
    let lock = File::create(folder.join("lock"))?;
    lock.lock()?;
    if tool.exists() {
        return Ok(tool);
    }

    // The bootloader uses unstable features, so a compiler may be too new for it. Try each.
    let log_path = tool.with_extension("log");
    let log = File::create(&log_path)?;
    for compiler in compilers {
        progress.set_message(format!("compiling with {}/bin/rustc", compiler.display()));
        let mut cargo = cargo_for_bootloader(&compiler, &folder)?;
        cargo.args(["--features", firmware.name(), "--manifest-path"]);
        cargo.arg(source.join("Cargo.toml"));
        if cargo.stderr(log.try_clone()?).status()?.success() {
            fs::rename(folder.join("target/debug/stacklet-disk"), &tool)?;
            return Ok(tool);
        }
    }
    bail!(
        "the {} bootloader did not build; see {}. It needs crates.io and is known to build with \
         Rust 1.96. `--boot direct` needs no bootloader",
        firmware.name(),
        log_path.display()
    )
}

/// A `cargo build` in `folder` under which the `bootloader` crate compiles on a stable toolchain.
fn cargo_for_bootloader(compiler: &Path, folder: &Path) -> Result<Command> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let path = [stand_in_sysroot(folder)?]
        .into_iter()
        .chain(std::env::split_paths(&path));

    let mut cargo = Command::new(compiler.join("bin/cargo"));
    // Settings meant for the user's own builds would reach the stages, one of which has 446 bytes.
    for (name, _) in std::env::vars_os() {
        let meddlers = [
            "CARGO_BUILD_",
            "CARGO_ENCODED_",
            "CARGO_PROFILE_",
            "CARGO_TARGET_",
            "RUSTC",
            "RUSTFLAGS",
        ];
        if meddlers
            .iter()
            .any(|start| name.to_string_lossy().starts_with(start))
        {
            cargo.env_remove(name);
        }
    }
    cargo
        .args(["build", "--locked", "--target-dir", "target"])
        .current_dir(folder)
        .env("PATH", std::env::join_paths(path)?)
        .env("RUSTC", compiler.join("bin/rustc"))
        .env("RUSTC_BOOTSTRAP", "1")
        .env("LD_LIBRARY_PATH", llvm_folder()?);
    for profile in ["RELEASE", "STAGE_3", "STAGE_4"] {
        cargo.env(format!("CARGO_PROFILE_{profile}_DEBUG"), "false");
    }
    Ok(cargo)
}

/// Lays out the LLVM tools where the bootloader's build looks, and returns a folder for its `PATH`.
///
/// It links with `rust-lld`, which Debian's rustc lacks. It also asks the `rustc` on `PATH` for a
/// sysroot, finds the folder there that has an `llvm-objdump`, and runs that folder's
/// `llvm-objcopy`. The user's rustc has both programs that are really run.
fn stand_in_sysroot(folder: &Path) -> Result<PathBuf> {
    let sysroot = folder.join("sysroot");
    if sysroot.exists() {
        fs::remove_dir_all(&sysroot)?;
    }
    let bin = sysroot.join("lib/rustlib/tools/bin");
    fs::create_dir_all(&bin)?;
    symlink(rustc()?.tool("rust-lld")?, bin.join("rust-lld"))?;
    symlink(rustc()?.tool("rust-objcopy")?, bin.join("llvm-objcopy"))?;
    File::create(bin.join("llvm-objdump"))?;
    fs::write(
        bin.join("rustc"),
        "#!/bin/sh\necho \"${0%/lib/rustlib/*}\"\n",
    )?;
    fs::set_permissions(bin.join("rustc"), fs::Permissions::from_mode(0o755))?;
    Ok(bin)
}
