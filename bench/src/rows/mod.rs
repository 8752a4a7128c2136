//! The rows. Each measures at two sizes, one ten times the other.

mod checks;
mod command;
mod crossing;
mod descent;
mod threads;

use anyhow::Result;

use crate::lab::Lab;
use crate::report::Section;

type Row = fn(&Lab) -> Result<Section>;

pub const ROWS: [(&str, Row); 10] = [
    ("crossing", crossing::one_call),
    ("hot-loop", crossing::hot_loop),
    ("boundaries", crossing::boundaries),
    ("workloads", checks::workloads),
    ("micro", checks::micro),
    ("descent", descent::first_descent),
    ("memory", threads::memory),
    ("switch", threads::switch),
    ("million", threads::million),
    ("command", command::times),
];

/// Measures at `size` and at ten times that.
fn both_sizes<T>(size: u64, mut measure: impl FnMut(u64) -> Result<T>) -> Result<[T; 2]> {
    Ok([measure(size)?, measure(10 * size)?])
}

fn largest(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().fold(f64::MIN, f64::max)
}
