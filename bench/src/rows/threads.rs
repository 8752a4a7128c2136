//! What threads cost.

use anyhow::Result;

use super::both_sizes;
use crate::lab::{Lab, Runtime, command, figures};
use crate::plot;
use crate::report::{Section, Table};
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

    let bars: Vec<_> = all.iter().map(|(name, bytes)| (*name, bytes[0])).collect();
    Ok(Section {
        title: "Memory for each thread",
        method: "Parked threads wait at once. In the mix, 9% wait 8 KiB deep and 1% wait 256 KiB deep. Stacklet is\n\
            charged all heap that the guest can no longer allocate, touched or not. The peers are charged their\n\
            resident pages and page tables, but not Linux's own stack and records for each pthread.",
        tables: vec![table],
        causes: "A shallow thread is its TCB and scheduler state, one segment header, the reserve and 272 bytes of room.",
        plot: Some(plot::bars(
            "Bytes for each of 10,000 parked threads",
            2,
            &bars,
        )),
    })
}

pub fn switch(lab: &Lab) -> Result<Section> {
    let sizes = both_sizes(10_000, |turns| {
        lab.guest("kernel.rs", "", &format!("threads {turns}"))
    })?;
    let mut table = Table::new(&["Instructions each", "10,000 times", "100,000 times"]);
    for (key, name) in [("yield", "Yield"), ("spawn", "Spawn and join")] {
        table.add(name, sizes.iter().map(|it| number(it[key])));
    }
    let wake = |options| {
        both_sizes(10_000, |turns| {
            Ok(lab.guest("kernel.rs", options, &format!("wake {turns}"))?["wake"])
        })
    };
    let (checked, plain) = (wake("")?, wake("--no-checks --first-segment 64K")?);
    table.add("A server's turn", checked.map(number));
    table.add("The same with `--no-checks`", plain.map(number));
    Ok(Section {
        title: "Switching and spawning",
        method: "Guest instructions on one CPU, with the loop and the timer's interrupts. A yield goes to another thread.\n\
            In a server's turn, one thread wakes another over a channel, which calls 1 KiB deep, answers and blocks.",
        tables: vec![table],
        causes: "The server keeps its spare between turns, and gives it up once it has been idle for a few timer ticks.",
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
        causes: "",
        plot: None,
    })
}
