//! `docs/performance.md`.

use std::fs;
use std::path::Path;

use anyhow::Result;

use crate::sample::ROUNDS;

/// What one row of the benchmarks found.
#[derive(Default)]
pub struct Section {
    pub title: &'static str,
    pub method: &'static str,
    pub tables: Vec<Table>,
    /// Why the costs are what they are.
    pub causes: &'static str,
    /// An SVG picture.
    pub plot: Option<String>,
}

pub struct Table {
    head: &'static [&'static str],
    lines: Vec<String>,
}

impl Table {
    pub fn new(head: &'static [&'static str]) -> Self {
        let lines = Vec::new();
        Self { head, lines }
    }

    pub fn add(&mut self, label: &str, cells: impl IntoIterator<Item = String>) {
        let cells: Vec<_> = cells.into_iter().collect();
        assert_eq!(1 + cells.len(), self.head.len(), "{label}");
        self.lines
            .push(format!("| {label} | {} |\n", cells.join(" | ")));
    }

    fn markdown(&self) -> String {
        let rule = "--:|".repeat(self.head.len() - 1);
        format!(
            "| {} |\n|---|{rule}\n{}",
            self.head.join(" | "),
            self.lines.concat()
        )
    }
}

impl Section {
    pub fn body(&self) -> String {
        let mut text = format!("## {}\n\n{}\n\n", self.title, self.method);
        for table in &self.tables {
            text += &(table.markdown() + "\n");
        }
        if !self.causes.is_empty() {
            text += &format!("{}\n\n", self.causes);
        }
        text
    }
}

pub fn write(docs: &Path, machine: &str, sections: &[(&str, Section)]) -> Result<()> {
    let names: Vec<_> = sections
        .iter()
        .map(|(name, _)| format!("`{name}`"))
        .collect();
    let mut text = format!(
        "# Performance\n\n\
         `make bench` measures all of this in one run and writes this page. `make bench ARGS=ROW` prints one\n\
         row: {}.\n\n\
         Measured on {machine}.\n\n\
         *Native* figures come from the same runtime [in a Linux process](linux.md). The contenders take turns\n\
         for {ROUNDS} rounds, and each figure is a median ± half the interquartile range. *Guest* figures are\n\
         instructions or bytes under `stacklet run --icount`. They repeat, so they have no spread, and\n\
         the tests guard the main ones. The programs are in `bench/programs/`.\n\n",
        names.join(", "),
    );
    fs::create_dir_all(docs.join("plots"))?;
    for (name, section) in sections {
        text += &section.body();
        if let Some(plot) = &section.plot {
            fs::write(docs.join(format!("plots/{name}.svg")), plot)?;
            text += &format!("![{}](plots/{name}.svg)\n\n", section.title);
        }
    }
    Ok(fs::write(
        docs.join("performance.md"),
        text.trim_end().to_owned() + "\n",
    )?)
}
