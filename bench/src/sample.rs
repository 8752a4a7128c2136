//! Repeated measurements, and how numbers are written.

use std::collections::BTreeMap;
use std::fmt;
use std::process::Command;

use anyhow::Result;

use crate::lab::Figures;

/// How often each native measurement is made.
pub const ROUNDS: usize = 7;

/// One figure, measured several times.
#[derive(Clone, Default)]
pub struct Sample(Vec<f64>);

/// All figures of one command.
pub type Samples = BTreeMap<String, Sample>;

impl Sample {
    fn quantile(&self, fraction: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        let position = fraction * (sorted.len() - 1) as f64;
        let [below, above] = [position.floor(), position.ceil()].map(|it| sorted[it as usize]);
        below + (above - below) * position.fract()
    }

    pub fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    /// The same in larger units.
    pub fn per(&self, unit: f64) -> Self {
        Self(self.0.iter().map(|value| value / unit).collect())
    }
}

/// The median, and half the interquartile range.
impl fmt::Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let spread = (self.quantile(0.75) - self.quantile(0.25)) / 2.0 / self.median();
        write!(f, "{} ±{:.0}%", number(self.median()), 100.0 * spread)
    }
}

/// Runs the commands in turn, [`ROUNDS`] times, so that a slow spell of the machine hits all alike.
pub fn interleave(
    commands: impl IntoIterator<Item = Command>,
    mut run: impl FnMut(&mut Command) -> Result<Figures>,
) -> Result<Vec<Samples>> {
    let mut commands: Vec<_> = commands.into_iter().collect();
    let mut all = vec![Samples::new(); commands.len()];
    for _ in 0..ROUNDS {
        for (command, samples) in commands.iter_mut().zip(&mut all) {
            for (name, value) in run(command)? {
                samples.entry(name).or_default().0.push(value);
            }
        }
    }
    Ok(all)
}

/// Three significant digits, or a whole number in groups of three.
pub fn number(value: f64) -> String {
    match value.abs() {
        ..10.0 => format!("{value:.2}"),
        ..100.0 => format!("{value:.1}"),
        _ => {
            let mut text = format!("{value:.0}");
            let sign = usize::from(value < 0.0);
            for at in (sign + 1..text.len()).rev().skip(2).step_by(3) {
                text.insert(at, ',');
            }
            text
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_short_and_grouped() {
        let written = [1.234, 31.04, 999.0, 1024.0, -123456.0, 1234567.0].map(number);
        assert_eq!(
            written,
            ["1.23", "31.0", "999", "1,024", "-123,456", "1,234,567"]
        );
    }

    #[test]
    fn an_outlier_moves_neither_median_nor_spread() {
        assert_eq!(
            Sample(vec![11.0, 900.0, 9.0, 10.0, 8.0]).to_string(),
            "10.0 ±10%"
        );
    }

    #[test]
    fn commands_take_turns() {
        let mut clock = 0.0;
        let samples = interleave(["a", "b"].map(Command::new), |_| {
            clock += 1.0;
            Ok([("at".to_owned(), clock)].into())
        });
        assert_eq!(samples.unwrap()[1]["at"].0[..3], [2.0, 4.0, 6.0]);
    }
}
