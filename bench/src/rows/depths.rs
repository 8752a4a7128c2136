//! The figures that depend on how deep a thread stands.

use anyhow::Result;

use super::largest;
use crate::lab::{Figures, Lab, command, figures};
use crate::plot;
use crate::report::{Section, Table};
use crate::sample::{interleave, number};

/// The figures whose names are `prefix` and a depth, in the order of those depths.
fn by_depth(figures: &Figures, prefix: &str) -> Vec<(f64, f64)> {
    let point =
        |(name, value): (&String, &f64)| Some((name.strip_prefix(prefix)?.parse().ok()?, *value));
    let mut points: Vec<(f64, f64)> = figures.iter().filter_map(point).collect();
    points.sort_by(|a, b| a.0.total_cmp(&b.0));
    points
}

pub fn cost(lab: &Lab) -> Result<Section> {
    let mut table = Table::new(&[
        "Started at 200 depths",
        "Instructions at the best",
        "Worst",
        "Mean",
    ]);
    let mut add = |name: &str, costs: Vec<(f64, f64)>| {
        let best = -largest(costs.iter().map(|point| -point.1));
        let ratios: Vec<_> = costs
            .iter()
            .map(|&(depth, cost)| (depth, cost / best))
            .collect();
        let worst = largest(ratios.iter().map(|point| point.1));
        let mean = ratios.iter().map(|point| point.1).sum::<f64>() / ratios.len() as f64;
        table.add(
            name,
            [number(best), format!("{worst:.2}×"), format!("{mean:.3}×")],
        );
        ratios
    };
    let mut series = Vec::new();
    for (key, name) in [
        ("pointer", "A loop of calls through a pointer"),
        ("tree", "A tree recursion"),
        ("qsort", "`qsort`"),
        ("snprintf", "`snprintf`"),
        ("wide", "The first loop, if the callee has a 2 KiB frame"),
        ("not-cold", "A loop that always calls a `cold` function"),
    ] {
        let costs = lab.guest("depths.c", "", &format!("{key} 200"))?;
        series.push((key, add(name, by_depth(&costs, ""))));
    }
    let libraries = lab.guest("workloads", "", "100 200")?;
    for (key, name) in super::checks::WORKLOADS {
        add(name, by_depth(&libraries, &format!("{key}@")));
    }
    Ok(Section {
        title: "Cost against starting depth",
        method: "Each workload runs cold on a new guest thread with the default settings, under 0 to 199 frames of 80\n\
            bytes. The libraries get 100 records. Worst and mean are against the best depth.",
        tables: vec![table],
        causes: "The link [moves splits out of loops](guide.md#5-the-hot-split), so a depth costs at most the few\n\
            segments that a cold run must allocate. It allows 1 KiB for a call through a pointer. A callee with a\n\
            larger frame defeats that, and pays for a crossing on every turn at some depths. So does one that is\n\
            wrongly marked `cold`, for which the link allows nothing.",
        plot: Some(plot::lines(
            "Instructions, against the best depth",
            "Bytes of stack at the start",
            &series,
        )),
    })
}

pub fn bytes(lab: &Lab) -> Result<Section> {
    let mut series = Vec::new();
    for case in ["one-by-one", "all-at-once", "irregular"] {
        let bytes = lab.guest("kernel.rs", "--mem 1G", &format!("{case} 2000"))?;
        series.push((case, by_depth(&bytes, "")));
    }
    let depths: Vec<f64> = series[0].1.iter().map(|point| point.0).collect();
    let go = lab.go()?;
    let commands = depths
        .iter()
        .map(|depth| command(&go, &format!("deep 2000 {}", depth / 128.0)));
    let theirs = interleave(commands, figures)?;
    let theirs = theirs.iter().map(|it| it["bytes"].median());
    series.push(("Go", depths.iter().copied().zip(theirs).collect()));

    let mut table = Table::new(&[
        "Bytes deep",
        "One by one",
        "All at once",
        "Irregular",
        "Go",
        "The first against Go",
    ]);
    let against_go = |row: usize| series[0].1[row].1 / series[3].1[row].1;
    for (row, &depth) in depths.iter().enumerate() {
        let cells = series.iter().map(|(_, bytes)| number(bytes[row].1));
        table.add(
            &number(depth),
            cells.chain([format!("{:.2}×", against_go(row))]),
        );
    }
    let mean = (0..depths.len())
        .map(against_go)
        .product::<f64>()
        .powf(1.0 / depths.len() as f64);
    table.add(
        "Geometric mean",
        vec![String::new(); 4]
            .into_iter()
            .chain([format!("{mean:.2}×")]),
    );

    for (_, points) in &mut series {
        points
            .iter_mut()
            .for_each(|point| *point = (point.0 / 1024.0, point.1 / 1024.0));
    }
    Ok(Section {
        title: "Memory against depth",
        method: "2,000 threads park under frames of 128 bytes. Either each parks before the next is spawned, or all are\n\
            spawned before any runs. In the irregular case each parks at random between half and one and a half\n\
            times the depth. The figure is `heap::used` for each thread; Go is charged as above.",
        tables: vec![table],
        causes: "A spawn site learns how deep its threads park, and gives the next one that room in one segment. One\n\
            that was spawned too early for that pays for a second. Irregular depths defeat the learning: those\n\
            threads grow by doubling, and leave part of their last segment unused.",
        plot: Some(plot::lines(
            "KiB for each parked thread",
            "KiB deep",
            &series,
        )),
    })
}
