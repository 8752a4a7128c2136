//! What the checks cost, in guest instructions.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use object::{Object, ObjectSection};

use super::both_sizes;
use crate::lab::{Figures, Lab, program};
use crate::plot;
use crate::report::{Section, Table};
use crate::sample::number;

pub const WORKLOADS: [(&str, &str); 7] = [
    ("json", "JSON (serde_json)"),
    ("xml", "XML (roxmltree)"),
    ("compression", "Compression (miniz_oxide)"),
    ("regex", "Regular expressions (regex)"),
    ("red-black-tree", "Red-black tree (rpds)"),
    ("b-tree", "B-tree (alloc)"),
    ("sorting", "Sorting (core and alloc)"),
];

fn percent_over(ratio: f64) -> f64 {
    100.0 * (ratio - 1.0)
}

fn percent(ratio: f64) -> String {
    format!("{:+.1}%", percent_over(ratio))
}

fn code_bytes(image: &Path) -> Result<f64> {
    let bytes = std::fs::read(image)?;
    let file = object::File::parse(&*bytes)?;
    let text = file
        .section_by_name(".text")
        .context("the image has no .text")?;
    // The thunks' section is padded, with zeros or `int3`.
    let thunks = file.section_by_name(".stacklet.thunks");
    let thunks = thunks.map_or(Ok(&[][..]), |section| section.data())?;
    let last = thunks.iter().rposition(|byte| ![0, 0xCC].contains(byte));
    Ok(text.size() as f64 + last.map_or(0.0, |last| last as f64 + 1.0))
}

pub fn workloads(lab: &Lab) -> Result<Section> {
    let run = |options| {
        both_sizes(1000, |records| {
            lab.guest("workloads", options, &records.to_string())
        })
    };
    let (plain, growing, large) = (run("--no-checks")?, run("")?, run("--first-segment 1M")?);
    let columns = [
        (&growing[0], &plain[0]),
        (&growing[1], &plain[1]),
        (&large[1], &plain[1]),
    ];

    let mut table = Table::new(&[
        "Workload",
        "Instructions for 1,000 records, unchecked",
        "Checked",
        "10,000 records",
        "10,000, with no splits",
    ]);
    for (key, name) in WORKLOADS {
        let result = format!("{key}-result");
        let agree = columns
            .iter()
            .all(|(checked, plain)| checked[&result] == plain[&result]);
        ensure!(agree, "{name} has another result with checks");
        let costs = columns.map(|(checked, plain)| percent(checked[key] / plain[key]));
        table.add(name, [number(plain[0][key])].into_iter().chain(costs));
    }
    let ratios =
        columns.map(|(checked, plain)| WORKLOADS.map(|(key, _)| checked[key] / plain[key]));
    let means = ratios.map(|it| it.iter().product::<f64>().powf(1.0 / it.len() as f64));
    table.add(
        "Geometric mean",
        [String::new()].into_iter().chain(means.map(percent)),
    );

    let size = |options| code_bytes(&lab.image(&program("workloads"), options)?);
    let (without, with) = (size("--no-checks")?, size("")?);
    let mut code = Table::new(&["Code", "Unchecked", "Checked", "Growth"]);
    code.add(
        "Bytes, kernel included",
        [number(without), number(with), percent(with / without)],
    );

    let bars: Vec<_> = WORKLOADS
        .iter()
        .zip(ratios[1])
        .map(|(it, ratio)| (it.1, percent_over(ratio)))
        .collect();
    Ok(Section {
        title: "Checks in real libraries",
        method: "Guest instructions against the same build with `--no-checks`, which runs on one large stack. Each\n\
            workload runs once, cold, on a new thread with the default settings, so its splits and the checks of\n\
            the kernel's allocator count too.",
        tables: vec![table, code],
        causes: "The last column is the checks alone: two or three instructions in each call that cannot skip its check.\n\
            The rest is growing the stack, which a short run has less work to set against.",
        plot: Some(plot::bars(
            "Percent more instructions with checks, 10,000 records",
            bars.len(),
            &bars,
        )),
    })
}

pub fn micro(lab: &Lab) -> Result<Section> {
    const STACKS: [&str; 4] = [
        "--no-checks",
        "--check-only --first-segment 1M",
        "--first-segment 1M",
        "",
    ];
    let mut table = Table::new(&[
        "Instructions a turn",
        "Unchecked",
        "Check-only",
        "Growing from 1 MiB",
        "Growing from the default",
        "The same, ten times the turns",
    ]);
    for compiler in ["gcc", "clang"] {
        let run = |stack, turns| lab.guest("micro.c", &format!("--cc {compiler} {stack}"), turns);
        let runs = STACKS
            .iter()
            .map(|stack| run(stack, "100000"))
            .chain([run(&"", "1000000")]);
        let runs: Vec<Figures> = runs.collect::<Result<_>>()?;
        for (key, name) in [
            ("call", "Recursive call"),
            ("array", "Variable-length array"),
            ("alloca", "Alloca"),
        ] {
            let ratios: Vec<_> = runs[1..]
                .iter()
                .map(|run| run[key] / runs[0][key])
                .collect();
            let cells = ratios.iter().map(|ratio| format!("{ratio:.2}×"));
            table.add(
                &format!("{name}, {compiler}"),
                [number(runs[0][key])].into_iter().chain(cells),
            );
        }
    }
    Ok(Section {
        title: "Microbenchmarks",
        method: "100,000 turns on a new guest thread, at -O2. The recursion goes 1,000 deep and back. The array and\n\
            the alloca take from 16 bytes to 4 KiB in a function that only writes their two ends. On its own tests\n\
            of these three kinds, the Amiga's libstack paid 1.49, 9.0 and 3.8 times.",
        tables: vec![table],
        causes: "The loop wishes for room at its entry, so the size of the first segment does not matter. What remains\n\
            is the alloca's comparison, the registers that the compiler saves in case it must call the runtime, and\n\
            the test for sizes that wrap around. gcc also puts the case that fits out of line.",
        plot: None,
    })
}
