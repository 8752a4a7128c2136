//! `stacklet check`: the proof of an image, on its own.

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};

#[derive(clap::Args)]
pub struct Args {
    /// An image from `stacklet build` or `stacklet-ld`
    #[arg(value_name = "ELF")]
    image: PathBuf,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let name = args.image.display();
    let image = fs::read(&args.image).with_context(|| format!("cannot read {name}"))?;
    let report = stacklet_proof::check(&image).with_context(|| name.to_string())?;
    match write!(io::stdout(), "{report}") {
        // A reader such as `head` has seen enough.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {}
        result => result.context("cannot write the report")?,
    }
    Ok(ExitCode::SUCCESS)
}
