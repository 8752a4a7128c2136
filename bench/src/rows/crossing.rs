//! What it costs to cross to a spare.

use anyhow::Result;

use super::{both_sizes, largest};
use crate::lab::{Figures, Lab, Runtime, command, figures};
use crate::plot;
use crate::report::{Section, Table};
use crate::sample::{Samples, interleave, number};

/// The figure of `boundary.c` for the offset nearest to the boundary.
const ACROSS: &str = "32";

pub fn one_call(lab: &Lab) -> Result<Section> {
    let ours = lab.native("boundary.c", Runtime::Stacklet, "")?;
    let libgcc = lab.native("boundary.c", Runtime::Libgcc, "")?;
    let contenders = [
        ("Stacklet", &ours, ""),
        ("libgcc, signal blocking off", &libgcc, "unblocked"),
        ("libgcc", &libgcc, ""),
    ];
    let commands = contenders.iter().flat_map(|(_, program, mode)| {
        [5_000, 50_000].map(|calls| command(program, &format!("empty {calls} {mode}")))
    });
    let samples = interleave(commands, figures)?;

    let mut table = Table::new(&["Nanoseconds a call", "5,000 calls", "50,000 calls"]);
    table.add(
        "No boundary",
        samples[..2].iter().map(|it| it["away"].to_string()),
    );
    let mut bars = Vec::new();
    for ((name, ..), sizes) in contenders.iter().zip(samples.chunks(2)) {
        table.add(name, sizes.iter().map(|it| it[ACROSS].to_string()));
        bars.push((*name, sizes[1][ACROSS].median()));
    }
    let added = lab.guest("kernel.rs", "", "crossing 10000")?["crossing"];
    let mut guest = Table::new(&["In the guest", "Instructions"]);
    guest.add("A crossing, there and back", [number(added)]);
    Ok(Section {
        title: "One call across a boundary",
        method: "A native loop calls an empty function whose frame does not fit, so that each call crosses to a\n\
            spare. The time is that of the whole call. The instructions are what a crossing adds to a call in\n\
            the guest, the slow path of the compiler's prologue included.",
        tables: vec![table, guest],
        causes: "libgcc's default makes system calls to block signals. Most of our time is taken branches. A process has\n\
            its own way in, which is tuned for time and not for its count of instructions. A function with stack\n\
            arguments pays for their copy too, and one from a prebuilt gcc object takes a slightly longer way.",
        plot: Some(plot::bars(
            "Nanoseconds for a call across a boundary",
            1,
            &bars,
        )),
    })
}

/// The cost at each offset, against that away from a boundary.
fn by_offset(figures: &Figures) -> Vec<(f64, f64)> {
    let point = |(name, cost): (&String, &f64)| Some((name.parse().ok()?, cost / figures["away"]));
    let mut points: Vec<(f64, f64)> = figures.iter().filter_map(point).collect();
    points.sort_by(|a, b| a.0.total_cmp(&b.0));
    points
}

fn medians(samples: &Samples) -> Figures {
    samples
        .iter()
        .map(|(name, it)| (name.clone(), it.median()))
        .collect()
}

pub fn hot_loop(lab: &Lab) -> Result<Section> {
    let program = lab.native("boundary.c", Runtime::Stacklet, "")?;
    let commands = ["serial", "parallel"].into_iter().flat_map(|callee| {
        [5_000, 50_000].map(|turns| command(&program, &format!("{callee} {turns}")))
    });
    let native = interleave(commands, figures)?;
    let guest = both_sizes(500, |turns| {
        lab.guest("boundary.c", "", &format!("serial {turns}"))
    })?;

    let timed = |sizes: &[Samples]| {
        (
            sizes[1]["away"].to_string() + " ns",
            [0, 1].map(|it| medians(&sizes[it])),
        )
    };
    let runs = [
        ("guest instructions", (number(guest[1]["away"]), guest)),
        ("native, serial callee", timed(&native[..2])),
        ("native, parallel callee", timed(&native[2..])),
    ];
    let mut table = Table::new(&[
        "Hot loop",
        "A turn away from a boundary",
        "Worst offset",
        "Ten times the turns",
    ]);
    let mut series = Vec::new();
    for (name, (away, sizes)) in runs {
        let worst = sizes
            .each_ref()
            .map(|it| largest(by_offset(it).iter().map(|point| point.1)));
        table.add(
            name,
            [
                away,
                format!("{:.2}×", worst[0]),
                format!("{:.2}×", worst[1]),
            ],
        );
        series.push((name, by_offset(&sizes[1])));
    }
    Ok(Section {
        title: "A hot loop at a boundary",
        method: "This is the input that defeats hoisting. An alloca puts a loop at each offset from the limit,\n\
            32 to 512 bytes in steps of 16, and calls\n\
            a function of about 100 instructions through a pointer. In the serial callee each instruction waits\n\
            for the one before, and the parallel one has four such chains. There are 5,000 turns natively and\n\
            500 in the guest. Each run keeps the least cost of 12 sweeps over the offsets.",
        tables: vec![table],
        causes: "A crossing adds a fixed number of instructions and taken branches, which a callee that already keeps\n\
            the CPU busy cannot hide. `stack::ensure` takes such a loop off its boundary.",
        plot: Some(plot::lines(
            "Cost of a turn, against one away from a boundary",
            "Bytes left in the segment",
            &series,
        )),
    })
}

pub fn boundaries(lab: &Lab) -> Result<Section> {
    let sizes = both_sizes(1000, |turns| {
        lab.guest("kernel.rs", "", &format!("boundaries {turns}"))
    })?;
    let mut table = Table::new(&["Boundaries", "Allocations in 1,000 turns", "In 10,000"]);
    for count in sizes[0].keys() {
        table.add(count, sizes.iter().map(|it| it[count].to_string()));
    }
    Ok(Section {
        title: "A loop across several boundaries",
        method: "Heap allocations in the guest after a loop's first turn. The thread's count of splits confirms that\n\
            each turn crosses so many boundaries.",
        tables: vec![table],
        causes: "",
        plot: None,
    })
}
