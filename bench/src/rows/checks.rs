//! What the checks cost, in guest instructions.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use object::{Object, ObjectSection};

use super::{both_sizes, largest};
use crate::lab::{Figures, Lab, program};
use crate::plot;
use crate::report::Bound::AtMost;
use crate::report::{Section, Table, Target};
use crate::sample::number;

const WORKLOADS: [(&str, &str); 7] = [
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

    const SPLITS: &str = "The last column is the checks alone. The rest is splits: the thread starts so small that its\n\
        innermost calls cross a boundary. A larger `first_segment` avoids them.";
    let (mean, worst) = (means[0].max(means[1]), largest(ratios[..2].concat()));
    let bars: Vec<_> = WORKLOADS
        .iter()
        .zip(ratios[1])
        .map(|(it, ratio)| (it.1, percent_over(ratio)))
        .collect();
    Ok(Section {
        title: "Checks in real libraries",
        method: "Guest instructions against the same build with `--no-checks`, which runs on one large stack. Each\n\
            workload runs once, cold, on a new thread with the default settings, so its splits and the checks of\n\
            the kernel's allocator count too. The targets take the worse of the two sizes.",
        tables: vec![table, code],
        targets: vec![
            Target::new(
                "Checks: percent more instructions, geometric mean",
                percent_over(mean),
                AtMost(3.0),
            )
            .or_because(SPLITS),
            Target::new(
                "Checks: percent more instructions, worst workload",
                percent_over(worst),
                AtMost(8.0),
            )
            .or_because(SPLITS),
        ],
        plot: Some(plot::bars(
            "Percent more instructions with checks, 10,000 records",
            bars.len(),
            &bars,
        )),
    })
}

const LARGE_ALLOCA: &str = "On a large stack nothing splits. The cost is the compiler's two comparisons, the registers\n\
    that it saves in case it must call the runtime, and our guard against sizes that wrap around. With a body\n\
    this small, that is a large part of the function.";
const SMALL_ALLOCA: &str = "From a small stack, the loop's own frame stays on the first segment, which cannot hold the\n\
    buffer. The runtime soon moves the callee to a segment that can, but each call then pays one crossing, which\n\
    costs about as much as the unchecked turn. A running frame cannot be moved; `stack::ensure` around the\n\
    loop gives the figure of the large stack.";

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
    let mut targets = Vec::new();
    for compiler in ["gcc", "clang"] {
        let run = |stack, turns| lab.guest("micro.c", &format!("--cc {compiler} {stack}"), turns);
        let runs = STACKS
            .iter()
            .map(|stack| run(stack, "100000"))
            .chain([run(&"", "1000000")]);
        let runs: Vec<Figures> = runs.collect::<Result<_>>()?;
        for (key, name, bound) in [
            ("call", "Recursive call", 1.25),
            ("array", "Variable-length array", 1.5),
            ("alloca", "Alloca", 1.5),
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
            let target = |stack, ratios: &[f64]| {
                let what = format!("{name}, {compiler}, {stack} stack: times unchecked");
                Target::new(what, largest(ratios.iter().copied()), AtMost(bound))
            };
            let (large, small) = (target("large", &ratios[..2]), target("small", &ratios[2..]));
            targets.extend(match key {
                "call" => [large, small],
                _ => [
                    large.or_because(LARGE_ALLOCA),
                    small.or_because(SMALL_ALLOCA),
                ],
            });
        }
    }
    Ok(Section {
        title: "Microbenchmarks",
        method: "100,000 turns on a new guest thread, at -O2. The recursion goes 1,000 deep and back. The array and\n\
            the alloca take from 16 bytes to 4 KiB in a function that only writes their two ends. On its own tests\n\
            of these three kinds, the Amiga's libstack paid 1.49, 9.0 and 3.8 times.",
        tables: vec![table],
        targets,
        plot: None,
    })
}
