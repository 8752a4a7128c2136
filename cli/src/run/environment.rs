//! What a program finds around it: environment variables, and for `std` its own image.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use object::Object;

use super::qemu;

#[derive(clap::Args)]
#[group(id = "environment")]
pub struct Options {
    /// An environment variable for the program; NAME alone passes on our own. With `std` it also gets every RUST_*
    #[arg(long = "env", value_name = "NAME[=VALUE]")]
    variables: Vec<OsString>,
}

impl Options {
    pub fn hand_over(&self, qemu: &mut Command, folder: &Path, image: &[u8]) -> Result<()> {
        // `std` calls this to find the file with the names and lines for a backtrace.
        let has_std = object::File::parse(image)?
            .symbol_by_name("dl_iterate_phdr")
            .is_some();
        if has_std {
            qemu::hand_over(qemu, folder, "image", image)?;
        }
        qemu::hand_over(qemu, folder, "environment", &self.file(has_std)?)
    }

    /// Each variable as `NAME=VALUE` and a zero byte.
    fn file(&self, has_std: bool) -> Result<Vec<u8>> {
        let mut all: BTreeMap<OsString, OsString> = std::env::vars_os()
            .filter(|(name, _)| has_std && name.as_bytes().starts_with(b"RUST_"))
            .collect();
        for variable in &self.variables {
            let mut parts = variable.as_bytes().splitn(2, |&byte| byte == b'=');
            let name = OsStr::from_bytes(parts.next().unwrap_or_default());
            ensure!(!name.is_empty(), "--env needs a name before the =");
            let given = parts.next().map(|value| OsStr::from_bytes(value).into());
            let value = given.or_else(|| std::env::var_os(name));
            all.extend(value.map(|value| (name.into(), value)));
        }
        let entries = all
            .iter()
            .map(|(name, value)| [name.as_bytes(), b"=", value.as_bytes(), b"\0"].concat());
        Ok(entries.flatten().collect())
    }
}
