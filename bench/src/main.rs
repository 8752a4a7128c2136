//! `make bench`: measures Stacklet beside its peers, and writes `docs/performance.md`.
//!
//! `programs/` has what is measured, and `rows/` runs it and lays out the figures.

#![deny(unsafe_code)]

mod lab;
mod plot;
mod report;
mod rows;
mod sample;

use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result};
use clap::Parser;
use clap::builder::PossibleValuesParser;

use lab::Lab;
use rows::ROWS;

/// Measures Stacklet beside its peers.
#[derive(Parser)]
struct Args {
    /// Only print these rows [default: measure all, and write docs/performance.md]
    #[arg(value_name = "ROW", value_parser = PossibleValuesParser::new(ROWS.map(|(name, _)| name)))]
    rows: Vec<String>,
    /// The command to measure [default: the release build]
    #[arg(long, value_name = "FILE")]
    stacklet: Option<PathBuf>,
}

fn main() -> Result<()> {
    let args = Args::parse();
    let lab = Lab::new(args.stacklet)?;
    let mut sections = Vec::new();
    for (name, measure) in ROWS {
        if args.rows.is_empty() || args.rows.iter().any(|row| row == name) {
            eprintln!("measuring {name}");
            let start = Instant::now();
            let section = measure(&lab).with_context(|| format!("cannot measure {name}"))?;
            print!("{}", section.body());
            eprintln!("{name} took {:.0?}", start.elapsed());
            sections.push((name, section));
        }
    }
    if args.rows.is_empty() {
        report::write(&lab::root().join("docs"), &lab::machine()?, &sections)?;
        eprintln!("wrote docs/performance.md");
    }
    Ok(())
}
