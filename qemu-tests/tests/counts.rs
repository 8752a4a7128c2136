//! Guards the rows of `make bench` that are exact counts of instructions, allocations or bytes.

use std::collections::BTreeMap;

use qemu_tests::{Guest, root};

/// What a program in `bench/programs/` prints, as lines of `name value`.
fn figures(program: &str, options: &str, arguments: &str) -> BTreeMap<String, f64> {
    let outcome = Guest::new(root().join("bench/programs").join(program))
        .options(["--icount", "--cflags=-O2 -DGUEST"])
        .options(options.split_whitespace())
        .args(arguments.split(' '))
        .passes();
    let figure = |line: &str| {
        let (name, value) = line.split_once(' ').unwrap();
        (name.to_owned(), value.parse().unwrap())
    };
    outcome.stdout.lines().map(figure).collect()
}

/// The lower bound catches a measurement that has stopped measuring.
#[track_caller]
fn assert_within(what: &str, value: f64, low: f64, high: f64) {
    assert!(
        low < value && value <= high,
        "{what} is {value}, and should be over {low} and at most {high}"
    );
}

#[test]
fn the_kernel_keeps_to_its_counts() {
    let run = |arguments| figures("kernel.rs", "", arguments);
    assert_within("a crossing", run("crossing 1000")["crossing"], 10.0, 24.001);
    let allocations: Vec<f64> = run("boundaries 100").into_values().collect();
    assert_eq!(allocations, [0.0; 3], "a warm loop allocates");
    let threads = run("threads 1000");
    assert_within("a yield", threads["yield"], 20.0, 150.0);
    assert_within("a spawn and join", threads["spawn"], 100.0, 1000.0);
    assert_within(
        "a parked thread",
        run("parked 10000")["bytes"],
        500.0,
        1024.0,
    );
    assert_within(
        "a thread of the mix",
        run("mixed 1000")["bytes"],
        3500.0,
        5170.0,
    );
}

#[test]
fn a_parked_thread_holds_little_more_than_its_depth() {
    for (case, overhead) in [("one-by-one 500", 900.0), ("all-at-once 500", 1500.0)] {
        let bytes = figures("kernel.rs", "", case);
        assert!(bytes.len() > 10);
        for (depth, bytes) in bytes {
            let depth: f64 = depth.parse().unwrap();
            assert_within(case, bytes, depth, overhead + 1.25 * depth);
        }
    }
}

#[test]
fn a_server_does_not_allocate_on_every_turn() {
    let turn = |options| figures("kernel.rs", options, "wake 10000")["wake"];
    let plain = turn("--no-checks --first-segment 64K");
    assert_within("a turn", turn("") / plain, 1.0, 1.2);
}

/// The worst and the mean of `costs`, against the best.
fn spread(costs: impl Iterator<Item = f64> + Clone) -> (f64, f64) {
    let best = costs.clone().fold(f64::MAX, f64::min);
    let mean = costs.clone().sum::<f64>() / costs.clone().count() as f64;
    (costs.fold(0.0, f64::max) / best, mean / best)
}

#[test]
fn no_starting_depth_is_unlucky() {
    let at_all_depths = |options, workload| {
        let costs = figures("depths.c", options, &format!("{workload} 200"));
        spread(costs.values().copied())
    };
    for workload in ["pointer", "cold", "tree", "qsort", "snprintf"] {
        let (worst, mean) = at_all_depths("", workload);
        assert_within(workload, worst, 1.0, 1.15);
        assert_within(workload, mean, 1.0, 1.03);
    }
    // A callee beyond the allowance pays for a crossing, and no more. So does any without hoisting.
    assert_within("a wide callee", at_all_depths("", "wide").0, 1.5, 2.6);
    assert_within("a false mark", at_all_depths("", "not-cold").0, 1.5, 2.6);
    assert_within(
        "no hoisting",
        at_all_depths("--keep-checks", "pointer").0,
        1.5,
        2.6,
    );
}

#[test]
fn a_hot_loop_costs_little_more_at_any_offset() {
    let costs = figures("boundary.c", "", "serial 200");
    assert_within("a turn", costs["away"], 90.0, 110.0);
    let worst = costs.values().copied().fold(0.0, f64::max);
    assert_within("the worst offset", worst / costs["away"], 1.0, 1.3);
}

#[test]
fn calls_and_allocas_stay_cheap() {
    for (compiler, most) in [("clang", 1.5), ("gcc", 1.7)] {
        let run = |options| figures("micro.c", &format!("--cc {compiler} {options}"), "100000");
        let (plain, large, small) = (run("--no-checks"), run("--first-segment 1M"), run(""));
        assert_within("a call", small["call"] / plain["call"], 1.0, 1.25);
        for name in ["array", "alloca"] {
            assert_within(name, large[name] / plain[name], 1.0, most);
            assert_within(name, small[name] / large[name], 0.999, 1.001);
        }
    }
}

#[test]
fn checks_cost_real_libraries_little() {
    let [plain, checked] = ["--no-checks", ""].map(|options| figures("workloads", options, "1000"));
    let mut ratios = Vec::new();
    for (name, value) in &checked {
        if name.ends_with("-result") {
            assert_eq!(*value, plain[name], "{name}");
        } else {
            assert_within(name, value / plain[name], 0.99, 1.025);
            ratios.push(value / plain[name]);
        }
    }
    let mean = ratios
        .iter()
        .product::<f64>()
        .powf(1.0 / ratios.len() as f64);
    assert_within("the geometric mean", mean, 1.0, 1.01);
}
