//! `stacklet-disk FIRMWARE ELF IMAGE` wraps a kernel in a bootable disk image.
//!
//! The `stacklet` command builds this tool on first use, with the feature of one firmware.
#![forbid(unsafe_code)]

use anyhow::{Result, bail};
use bootloader::{BootConfig, DiskImageBuilder};
use bootloader_boot_config::LevelFilter;
use std::path::{Path, PathBuf};

fn main() -> Result<()> {
    let arguments: Vec<PathBuf> = std::env::args_os().skip(1).map(PathBuf::from).collect();
    let [firmware, elf, image] = arguments.as_slice() else {
        bail!("usage: stacklet-disk bios|uefi ELF IMAGE");
    };

    // There is no screen, and the serial port should carry only the reason for a failed boot.
    let mut config = BootConfig::default();
    config.frame_buffer_logging = false;
    config.log_level = LevelFilter::Error;

    let mut disk = DiskImageBuilder::new(elf.clone());
    disk.set_boot_config(&config);

    type Writer = fn(&DiskImageBuilder, &Path) -> Result<()>;
    let writers: &[(&str, Writer)] = &[
        #[cfg(feature = "bios")]
        ("bios", DiskImageBuilder::create_bios_image),
        #[cfg(feature = "uefi")]
        ("uefi", DiskImageBuilder::create_uefi_image),
    ];
    match writers.iter().find(|(name, _)| firmware == Path::new(name)) {
        Some((_, write)) => write(&disk, image),
        None => bail!("this tool was built without the feature {firmware:?}"),
    }
}
