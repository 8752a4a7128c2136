//! A thread's first deep recursion, natively.

use anyhow::Result;

use crate::lab::{Lab, Runtime, command, figures};
use crate::plot;
use crate::report::{Section, Table};
use crate::sample::interleave;

pub fn first_descent(lab: &Lab) -> Result<Section> {
    let contenders = [
        (
            "Stacklet",
            lab.native("descent.c", Runtime::Stacklet, "")?,
            "",
        ),
        ("libgcc", lab.native("descent.c", Runtime::Libgcc, "")?, ""),
        ("Go", lab.go()?, "descent"),
        ("stacker", lab.stacker()?, ""),
        (
            "A pre-sized stack",
            lab.native("descent.c", Runtime::Plain, "-DPRESIZED")?,
            "",
        ),
    ];
    let commands = contenders.iter().flat_map(|(_, program, case)| {
        [1_000_000, 10_000_000].map(|frames| command(program, &format!("{case} {frames}")))
    });
    let samples = interleave(commands, figures)?;

    let mut table = Table::new(&[
        "Stack",
        "1 million frames: ms",
        "MB",
        "10 million frames: ms",
        "MB",
    ]);
    let mut times = Vec::new();
    for ((name, ..), sizes) in contenders.iter().zip(samples.chunks(2)) {
        let cells = sizes
            .iter()
            .flat_map(|it| [&it["nanoseconds"], &it["bytes"]]);
        table.add(name, cells.map(|sample| sample.per(1e6).to_string()));
        times.push((*name, sizes[1]["nanoseconds"].median() / 1e6));
    }
    Ok(Section {
        title: "The first descent",
        method: "A new process recurses with frames of 32 bytes (Go's are 24) and returns. Memory is the peak resident\n\
            set. Ten times the larger size is past Go's limit.",
        tables: vec![table],
        causes: "Page faults are most of the time, and every contender must wait for the pages that its frames touch.",
        plot: Some(plot::bars("Milliseconds for 10 million frames", 1, &times)),
    })
}
