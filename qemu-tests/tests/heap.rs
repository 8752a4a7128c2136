//! Guards the heap's rows of `make bench`, which are exact counts.

use std::collections::BTreeMap;

use qemu_tests::{Guest, root};

/// What a program in `bench/programs/` prints, as lines of `name value`.
fn figures(program: &str, arguments: &str) -> BTreeMap<String, f64> {
    let guest = Guest::new(root().join("bench/programs").join(program));
    let guest = guest.options(["--icount", "--mem=1G", "--cflags=-O2 -DGUEST"]);
    let outcome = guest.args(arguments.split(' ')).passes();
    let words: Vec<_> = outcome.stdout.split_whitespace().collect();
    let figure = |pair: &[&str]| (pair[0].to_owned(), pair[1].parse().unwrap());
    words.chunks(2).map(figure).collect()
}

#[test]
fn malloc_and_free_take_a_hundred_instructions() {
    let costs = figures("malloc.c", "64");
    assert!((40.0..=100.0).contains(&costs["pair-64"]), "{costs:?}");
    assert!((40.0..=180.0).contains(&costs["batch-64"]), "{costs:?}");
}

#[test]
fn scattered_holes_make_nothing_slower() {
    for case in ["threads", "blocks"] {
        let costs = figures("heap.rs", &format!("{case} 1000 10000"));
        let ratio = costs["10000"] / costs["1000"];
        assert!((0.8..=1.2).contains(&ratio), "{case}: {costs:?}");
    }
}

#[test]
fn a_segment_of_any_size_is_cheap() {
    let costs = figures("heap.rs", "segment 2048 8192 16384 1048576");
    let is_cheap = |cost| (100.0..=590.0).contains(cost);
    assert!(costs.values().all(is_cheap), "{costs:?}");
}

#[test]
fn size_classes_waste_under_six_percent() {
    let waste = figures("heap.rs", "waste 1024 2048 4096 8192 16384 131072");
    assert!(waste.values().all(|&percent| percent < 6.0), "{waste:?}");
    assert!(waste["8192"] > 5.0, "{waste:?}");
}
