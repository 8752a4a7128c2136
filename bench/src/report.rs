//! `docs/performance.md`. Every verdict in it comes from a comparison made here.

use std::fs;
use std::path::Path;

use anyhow::Result;

use crate::sample::{ROUNDS, number};

/// What one row of the benchmarks found.
#[derive(Default)]
pub struct Section {
    pub title: &'static str,
    pub method: &'static str,
    pub tables: Vec<Table>,
    pub targets: Vec<Target>,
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

#[derive(Clone, Copy)]
pub enum Bound {
    AtMost(f64),
    AtLeast(f64),
    Under(f64),
}

impl Bound {
    fn admits(self, value: f64) -> bool {
        match self {
            Self::AtMost(bound) => value <= bound,
            Self::AtLeast(bound) => value >= bound,
            Self::Under(bound) => value < bound,
        }
    }
}

pub struct Target {
    what: String,
    measured: f64,
    bound: Bound,
    /// Printed only if the target is missed.
    reason: &'static str,
}

impl Target {
    pub fn new(what: impl Into<String>, measured: f64, bound: Bound) -> Self {
        Self {
            what: what.into(),
            measured,
            bound,
            reason: "",
        }
    }

    pub fn or_because(self, reason: &'static str) -> Self {
        Self { reason, ..self }
    }

    fn is_met(&self) -> bool {
        self.bound.admits(self.measured)
    }
}

impl Section {
    pub fn body(&self) -> String {
        let mut text = format!("## {}\n\n{}\n\n", self.title, self.method);
        for table in &self.tables {
            text += &(table.markdown() + "\n");
        }
        let missed = self
            .targets
            .iter()
            .filter(|it| !it.is_met() && !it.reason.is_empty());
        let mut reasons: Vec<_> = missed.map(|target| target.reason).collect();
        reasons.sort_unstable();
        reasons.dedup();
        for reason in reasons {
            text += &format!("**Missed.** {reason}\n\n");
        }
        text
    }
}

/// The table of targets.
pub fn summary<'a>(sections: impl IntoIterator<Item = &'a Section>) -> String {
    let mut table = Table::new(&["Measure", "Target", "Measured", "Verdict"]);
    for section in sections {
        let anchor = section.title.to_lowercase().replace(' ', "-");
        for target in &section.targets {
            let bound = match target.bound {
                Bound::AtMost(bound) => format!("≤ {bound}"),
                Bound::AtLeast(bound) => format!("≥ {bound}"),
                Bound::Under(bound) => format!("< {bound}"),
            };
            // Rounding must not make a miss look like a hit.
            let mut measured = number(target.measured);
            let looks_met = measured.parse().is_ok_and(|it| target.bound.admits(it));
            if looks_met && !target.is_met() {
                measured = format!("{:.6}", target.measured);
            }
            let verdict = if target.is_met() { "met" } else { "**missed**" };
            let label = format!("[{}](#{anchor})", target.what);
            table.add(&label, [bound, measured, verdict.into()]);
        }
    }
    table.markdown()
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
         `qemu-tests/tests/counts.rs` guards the main ones. The programs are in `bench/programs/`.\n\n\
         ## Targets\n\n{}\n",
        names.join(", "),
        summary(sections.iter().map(|(_, section)| section)),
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_measurement_decides_the_verdict_and_a_miss_gives_its_reason() {
        for (measured, bound, is_met) in [
            (3.0, Bound::AtMost(3.0), true),
            (3.001, Bound::AtMost(3.0), false),
            (3.0, Bound::AtLeast(3.0), true),
            (2.999, Bound::AtLeast(3.0), false),
            (1.0, Bound::Under(1.0), false),
            (f64::NAN, Bound::AtMost(3.0), false),
        ] {
            let section = Section {
                targets: vec![Target::new("it", measured, bound).or_because("A cause.")],
                ..Section::default()
            };
            assert_eq!(summary([&section]).contains("missed"), !is_met);
            assert_eq!(section.body().contains("A cause."), !is_met);
        }
    }
}
