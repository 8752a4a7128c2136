//! What the heap costs, for programs and for stacks.

use anyhow::Result;

use crate::lab::Lab;
use crate::report::{Section, Table};
use crate::sample::number;

pub fn costs(lab: &Lab) -> Result<Section> {
    const SIZES: [&str; 5] = ["64", "2048", "8192", "65536", "262144"];
    let mut by_size = Table::new(&[
        "Instructions each",
        "64 B",
        "2 KiB",
        "8 KiB",
        "64 KiB",
        "256 KiB",
    ]);
    let malloc = lab.guest("malloc.c", "--mem 1G", &SIZES.join(" "))?;
    for (key, name) in [
        ("pair", "`malloc` and `free` at once"),
        ("batch", "The same, with 1,000 allocations held"),
    ] {
        let costs = SIZES.map(|size| number(malloc[&format!("{key}-{size}")]));
        by_size.add(name, costs);
    }
    let segments = lab.guest("heap.rs", "", &format!("segment {}", SIZES[1..].join(" ")))?;
    let costs = SIZES.map(|size| segments.get(size).copied().map(number).unwrap_or_default());
    by_size.add("Growing by a segment, and freeing it", costs);

    let mut by_count = Table::new(&["Instructions each", "Among 1,000", "Among 10,000"]);
    for (case, name) in [
        ("threads", "The end of a thread parked 40 KiB deep"),
        ("deeper-threads", "The same, 160 KiB deep"),
        ("blocks", "An allocation of 1 to 64 KiB"),
    ] {
        let costs = lab.guest("heap.rs", "--mem 3G", &format!("{case} 1000 10000"))?;
        by_count.add(name, ["1000", "10000"].map(|count| number(costs[count])));
    }
    Ok(Section {
        title: "The heap",
        method: "Guest instructions on one CPU, with the loop. In the second table, threads end and memory is freed\n\
            in scattered order, which leaves the heap as many holes as it can have.",
        tables: vec![by_size, by_count],
        causes: "Memory that is freed and taken again stays in the CPU's cache, which up to 8 KiB needs no move to the\n\
            system stack. With many allocations held, each also passes through a slab or an arena. Both take constant time.",
        plot: None,
    })
}
