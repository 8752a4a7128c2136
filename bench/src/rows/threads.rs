//! What threads cost.

use anyhow::Result;

use super::{both_sizes, largest};
use crate::lab::{Lab, Runtime, command, figures};
use crate::plot;
use crate::report::Bound::{AtMost, Under};
use crate::report::{Section, Table, Target};
use crate::sample::{interleave, number};

pub fn memory(lab: &Lab) -> Result<Section> {
    const CASES: [&str; 4] = ["parked 1000", "parked 10000", "mixed 1000", "mixed 10000"];
    let mut table = Table::new(&[
        "Bytes a thread",
        "1,000 parked",
        "10,000 parked",
        "1,000 mixed",
        "10,000 mixed",
    ]);
    // For each contender, the parked and the mixed figure at the larger size.
    let mut all = Vec::new();
    for (name, source) in [
        ("Stacklet, Rust", "kernel.rs"),
        ("Stacklet, pthread_create", "parked.c"),
    ] {
        let bytes = CASES
            .iter()
            .map(|case| Ok(lab.guest(source, "", case)?["bytes"]));
        let bytes: Vec<f64> = bytes.collect::<Result<_>>()?;
        table.add(name, bytes.iter().copied().map(number));
        all.push((name, [bytes[1], bytes[3]]));
    }
    let peers = [
        ("Go", lab.go()?),
        (
            "glibc's pthreads",
            lab.native("parked.c", Runtime::Plain, "")?,
        ),
        (
            "libgcc's contexts",
            lab.native("parked.c", Runtime::Libgcc, "-DCONTEXTS")?,
        ),
    ];
    let commands = peers
        .iter()
        .flat_map(|(_, program)| CASES.map(|case| command(program, case)));
    for ((name, _), cases) in peers
        .iter()
        .zip(interleave(commands, figures)?.chunks(CASES.len()))
    {
        table.add(name, cases.iter().map(|it| it["bytes"].to_string()));
        all.push((name, [1, 3].map(|case| cases[case]["bytes"].median())));
    }

    let ours = |shape: usize| largest(all[..2].iter().map(|it| it.1[shape]));
    let against_best =
        |shape: usize| largest(all[2..].iter().map(|peer| ours(shape) / peer.1[shape]));
    let bars: Vec<_> = all.iter().map(|(name, bytes)| (*name, bytes[0])).collect();
    Ok(Section {
        title: "Memory for each thread",
        method: "Parked threads wait at once. In the mix, 9% wait 8 KiB deep and 1% wait 256 KiB deep. Stacklet is\n\
            charged all heap that the guest can no longer allocate, touched or not. The peers are charged their\n\
            resident pages and page tables, but not Linux's own stack and records for each pthread.",
        tables: vec![table],
        targets: vec![
            Target::new("Parked thread: bytes", ours(0), AtMost(1024.0)),
            Target::new("Parked thread: bytes against the best peer", against_best(0), Under(1.0)),
            Target::new("Mixed threads: bytes against the best peer", against_best(1), Under(1.0)).or_because(
                "A deep thread pays for the unused part of its last segment, where a peer pays only for the pages\n\
                 that it has touched.",
            ),
        ],
        plot: Some(plot::bars("Bytes for each of 10,000 parked threads", 2, &bars)),
    })
}

pub fn switch(lab: &Lab) -> Result<Section> {
    let sizes = both_sizes(10_000, |turns| {
        lab.guest("kernel.rs", "", &format!("threads {turns}"))
    })?;
    let mut table = Table::new(&["Instructions each", "10,000 times", "100,000 times"]);
    let mut targets = Vec::new();
    for (key, name, bound) in [
        ("yield", "Yield", 150.0),
        ("spawn", "Spawn and join", 1000.0),
    ] {
        let costs = sizes.each_ref().map(|it| it[key]);
        table.add(name, costs.map(number));
        targets.push(Target::new(
            format!("{name}: instructions"),
            largest(costs),
            AtMost(bound),
        ));
    }
    Ok(Section {
        title: "Switching and spawning",
        method: "Guest instructions on one CPU, with the loop and the timer's interrupts. A yield goes to another thread.",
        tables: vec![table],
        targets,
        plot: None,
    })
}

pub fn million(lab: &Lab) -> Result<Section> {
    let run = |threads| {
        Ok(lab.guest("kernel.rs", "--mem 1280M", &format!("crowd {threads}"))?["instructions"])
    };
    let [few, many] = both_sizes(100_000, run)?;
    let mut table = Table::new(&["Instructions", "100,000 threads", "1,000,000 threads"]);
    table.add("For each thread", [few / 1e5, many / 1e6].map(number));
    Ok(Section {
        title: "A million threads",
        method: "With `--mem 1280M`, all threads park at once, are woken, and are joined in scattered order.",
        tables: vec![table],
        targets: vec![Target::new(
            "A million threads: times the instructions of 100,000",
            many / few,
            AtMost(12.0),
        )],
        plot: None,
    })
}
