//! The rows. Each sweeps what its figure depends on, or measures at two sizes a factor of ten apart.

mod checks;
mod command;
mod crossing;
mod depths;
mod descent;
mod heap;
mod std_threads;
mod threads;

use anyhow::Result;

use crate::lab::Lab;
use crate::report::Section;

type Row = fn(&Lab) -> Result<Section>;

pub const ROWS: [(&str, Row); 14] = [
    ("crossing", crossing::one_call),
    ("depths", depths::cost),
    ("hot-loop", crossing::hot_loop),
    ("boundaries", crossing::boundaries),
    ("workloads", checks::workloads),
    ("micro", checks::micro),
    ("descent", descent::first_descent),
    ("memory", threads::memory),
    ("parked-depths", depths::bytes),
    ("std-memory", std_threads::memory),
    ("switch", threads::switch),
    ("heap", heap::costs),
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
