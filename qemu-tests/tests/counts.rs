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
    assert_within("a crossing", run("crossing 1000")["crossing"], 10.0, 35.0);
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
        4000.0,
        6000.0,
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
    let run = |options| figures("micro.c", &format!("--cc clang {options}"), "100000");
    let (plain, large, small) = (run("--no-checks"), run("--first-segment 1M"), run(""));
    assert_within("a call", small["call"] / plain["call"], 1.0, 1.25);
    for name in ["array", "alloca"] {
        assert_within(name, large[name] / plain[name], 1.0, 1.5);
        // From a small stack the target is missed by one crossing. The heap would cost ten.
        assert_within(name, small[name] - large[name], 0.0, 35.0);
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
            assert_within(name, value / plain[name], 0.99, 1.08);
            ratios.push(value / plain[name]);
        }
    }
    let mean = ratios
        .iter()
        .product::<f64>()
        .powf(1.0 / ratios.len() as f64);
    assert_within("the geometric mean", mean, 1.0, 1.03);
}
