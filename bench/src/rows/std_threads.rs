//! What the threads of Rust's `std` cost.

use anyhow::Result;

use super::both_sizes;
use crate::lab::{Lab, command, figures};
use crate::report::{Section, Table};
use crate::sample::{interleave, number};

pub fn memory(lab: &Lab) -> Result<Section> {
    let ours = both_sizes(10_000, |threads| {
        Ok(lab.guest("parked_std.rs", "--mem 512M", &threads.to_string())?["bytes"])
    })?;
    let go = lab.go()?;
    let commands = ["parked 10000", "parked 100000"].map(|case| command(&go, case));
    let theirs = interleave(commands, figures)?;

    let mut table = Table::new(&["Bytes a thread", "10,000 parked", "100,000 parked"]);
    table.add("Stacklet, `std::thread`", ours.map(number));
    table.add("Go", theirs.iter().map(|it| it["bytes"].to_string()));
    Ok(Section {
        title: "Memory for each thread of `std`",
        method: "The threads wait in `thread::park`. Each is charged all heap that the guest can no longer allocate:\n\
            its stack, its thread-locals, `std`'s records of it and its `JoinHandle`. Go is charged its resident\n\
            pages and page tables.",
        tables: vec![table],
        causes: "",
        plot: None,
    })
}
