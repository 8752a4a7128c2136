//! Stacks, threads, failure and scheduling, by the cases of `guests/kernel`.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use qemu_tests::{Guest, Outcome, built};

static IMAGE: LazyLock<PathBuf> = LazyLock::new(|| built("kernel/main.rs", false));
static STRESS_IMAGE: LazyLock<PathBuf> = LazyLock::new(|| built("kernel/main.rs", true));

fn plain(name: &str) -> Guest {
    Guest::new(&*IMAGE).args([name])
}

fn stressed(name: &str) -> Guest {
    Guest::new(&*STRESS_IMAGE).stress(true).args([name])
}

fn both(name: &str) -> [Guest; 2] {
    [plain(name), stressed(name)]
}

/// With instructions for its clock, so that a short sleep is long enough however busy the host is.
fn counted(name: &str) -> [Guest; 1] {
    [plain(name).options(["--icount"])]
}

/// With and without stress, on one CPU and on four.
fn everywhere(name: &str) -> impl Iterator<Item = Guest> {
    let on_cpus = |guest: Guest| ["1", "4"].map(|cpus| guest.clone().options(["--cpus", cpus]));
    both(name).into_iter().flat_map(on_cpus)
}

/// A test for each case that only has to pass, in the ways that `$guests` gives.
macro_rules! pass {
    ($guests:expr => $($case:ident),*) => {$(
        #[test]
        fn $case() {
            for guest in $guests(stringify!($case)) {
                guest.passes();
            }
        }
    )*};
}

pass!(both => recursion, library_code_is_checked, stack_arguments, buffers, buffers_do_not_pile_up);
pass!(both => ensure, check_only, invalid_settings, round_robin, string_functions, allocator);
pass!(both => overflow_at_every_step, spawn_without_memory);
pass!(everywhere => join, detach, sleep, mutex, condvar, channel, preemption, poison);
pass!(everywhere => poison_by_an_interrupt_handler);
pass!(counted => a_habit_never_fails_a_spawn);
pass!(counted => poison_reaches_the_waiters_of_each_mutex);
pass!(both => poison_by_a_stop_of_the_world, poison_by_an_overflow_handler);
pass!(both => a_guard_outlives_a_stop_of_the_world);
pass!(counted => an_ending_owner_wakes_no_others);
pass!(|name| [plain(name).options(["--mem", "320M"])] => forgotten_guards_cannot_wrap_a_count);
pass!(|name| [plain(name).options(["--cpus", "4"])] => stops_are_fair, a_removed_handler_may_still_wake);
pass!(|name| [plain(name).options(["--mem", "128M"])] => gaps_serve_any_size, pages);
pass!(|name| [plain(name).options(["--mem", "64M"])] => one_recursion_has_most_of_what_is_free);
pass!(counted => what_a_failed_thread_leaves, a_small_closure_fits_a_kibibyte);
pass!(counted => waiters_are_served_in_order, handlers_may_send);
pass!(counted => a_busy_cpu_ticks_and_wakes_sleepers);
pass!(|name| [plain(name).options(["--cpus", "2"])] => a_busy_cpu_takes_from_a_busier_one);
// Stress leaves no spares, and fixes the size of every segment.
pass!(|name| [plain(name)] => loop_at_boundaries, segment_settings, parked_in_other_ways);
pass!(|name| [stressed(name)] => stress_splits_every_call);

#[test]
fn stress_finds_an_overrun_of_one_byte() {
    let outcome = stressed("stress_finds_an_overrun").run();
    let outcome = outcome.failed(134, &["ran off the end of a segment"]);
    assert_eq!(
        outcome.stdout,
        "the last byte of the reserve is free to use\n"
    );
}

#[test]
fn passing_the_budget_names_the_thread_the_function_and_the_depth() {
    for guest in everywhere("budget") {
        let outcome = guest.passes();
        let depth = format!("depth of {} bytes", outcome.stdout.trim());
        outcome.failed(
            0,
            &[
                "thread 'runaway' overflowed",
                &depth,
                "budget",
                "support::descend",
            ],
        );
    }
}

#[test]
fn growing_with_no_memory_ends_only_that_thread() {
    for guest in everywhere("out_of_memory") {
        guest
            .options(["--mem", "32M"])
            .passes()
            .failed(0, &["no memory is left"]);
    }
}

#[test]
fn runaways_leave_memory_for_the_rest() {
    for (count, cpus) in [("1", "1"), ("1", "2"), ("8", "8"), ("20", "4")] {
        let guest = plain("runaways").args([count]);
        let outcome = guest.options(["--mem", "64M", "--cpus", cpus]).passes();
        assert_eq!(outcome.stderr, "", "the overflow handler has failed");
        let percent: u32 = outcome.stdout.trim().parse().unwrap();
        assert!((80..90).contains(&percent) || count != "1", "{outcome}");
    }
}

#[test]
fn an_overflow_handler_grows_with_the_heap_full() {
    let guest = plain("an_overflow_handler_grows_with_the_heap_full");
    let outcome = guest.options(["--mem", "32M"]).passes();
    assert_eq!(outcome.stdout, "2 segments\n", "{outcome}");
}

#[test]
fn no_period_is_too_short() {
    for options in [&["--icount"][..], &[], &["--cpus", "2"]] {
        plain("tiny_periods").options(options).passes();
    }
}

#[test]
fn a_panic_is_contained() {
    for guest in everywhere("panic") {
        guest
            .passes()
            .failed(0, &["panicked at", "failure.rs", "on purpose"]);
    }
}

#[test]
fn the_overflow_handler_can_be_replaced_and_can_fail() {
    for guest in both("overflow_handler") {
        let words = [
            "overflow handler panicked",
            "overflow handler overflowed",
            "cannot block",
        ];
        guest.passes().failed(0, &words);
    }
}

#[test]
fn an_interrupt_handler_is_ordinary_code() {
    for guest in both("interrupt_handler") {
        let words = ["interrupt handler panicked", "interrupt handler overflowed"];
        guest.passes().failed(0, &words);
    }
}

#[test]
fn the_kernel_survives_the_failure_of_each_allocation() {
    for guest in [
        plain("every_allocation_fails"),
        plain("every_allocation_fails").options(["--cpus", "4"]),
        stressed("every_allocation_fails"),
    ] {
        let outcome = guest.passes();
        let tried: usize = outcome.stdout.split(' ').next().unwrap().parse().unwrap();
        assert!(tried > 20, "{outcome}");
    }
}

#[test]
fn a_stack_shrinks_and_its_memory_serves_one_allocation() {
    for guest in both("shrink") {
        let outcome = guest.options(["--mem", "160M"]).passes();
        assert!(outcome.stat("peak_stack_bytes") > 100_000_000);
    }
}

#[test]
fn spares_are_reclaimed_before_an_allocation_fails() {
    for cpus in ["1", "4"] {
        plain("spares_are_reclaimed")
            .options(["--mem", "32M", "--cpus", cpus])
            .passes();
    }
}

#[test]
fn a_shallow_stack_can_grow_when_all_else_has_failed() {
    for guest in everywhere("shallow_stacks_grow_with_the_heap_full") {
        let outcome = guest.options(["--mem", "32M"]).passes();
        assert!(outcome.stdout.ends_with(" blocks\n"));
    }
}

#[test]
fn preemption_needs_no_memory() {
    for threads in ["20", "400"] {
        plain("preempt_without_memory")
            .args([threads])
            .options(["--mem", "32M"])
            .passes();
    }
}

#[test]
fn every_cpu_runs_threads() {
    for cpus in ["1", "2", "3", "8"] {
        plain("all_cpus_run")
            .args([cpus])
            .options(["--cpus", cpus])
            .passes();
    }
}

#[test]
fn threads_migrate_in_mid_recursion() {
    for guest in both("migration") {
        guest.options(["--cpus", "3"]).passes();
    }
}

#[test]
fn idle_cpus_halt() {
    plain("long_sleep")
        .options(["--cpus", "4", "--icount"])
        .passes();
}

#[test]
fn a_million_parked_threads_take_a_kibibyte_each_and_linear_time() {
    let park = |count: u64| {
        let guest = plain("parked").args([count.to_string()]);
        let outcome = guest.options(["--mem", "1280M", "--icount"]).passes();
        assert!(outcome.stat("threads_spawned") > count);
        let figures: Vec<u64> = outcome
            .stdout
            .split_whitespace()
            .flat_map(str::parse)
            .collect();
        assert!(figures[0] <= 1024, "{outcome}");
        figures[1]
    };
    let (few, many) = (park(100_000), park(1_000_000));
    assert!(many <= 12 * few, "{many} instructions against {few}");
}

/// `make soak` sets these variables.
#[test]
fn soak() {
    let seconds: u64 = std::env::var("SOAK_SECONDS").map_or(3, |it| it.parse().unwrap());
    let seed = std::env::var("SOAK_SEED").unwrap_or("1".into());
    let timeout = (seconds + 240).to_string();
    // A long soak is mostly of the fast paths, which stress never takes.
    for (guest, seconds) in [
        (plain("soak"), seconds),
        (stressed("soak"), seconds.div_ceil(10)),
    ] {
        let guest = guest.args([&seconds.to_string(), &seed]);
        let outcome = guest
            .options(["--cpus", "4", "--timeout", &timeout])
            .passes();
        println!(
            "{seconds} s, seed {seed}: {}, {} splits",
            outcome.stdout.trim(),
            outcome.stat("splits")
        );
    }
}

/// The instructions of `function` that run with interrupts on, by objdump.
fn interruptible(function: &str) -> Vec<(u64, String)> {
    let mut objdump = Command::new("objdump");
    objdump
        .args(["--no-show-raw-insn", &format!("--disassemble={function}")])
        .arg(&*IMAGE);
    let listing = Outcome::of(&mut objdump).stdout;
    let mut is_on = true;
    let instructions = listing.lines().filter_map(|line| {
        let (address, text) = line.split_once(":\t")?;
        let was_on = is_on;
        is_on = (is_on && !text.starts_with("cli")) || text.starts_with("popf");
        was_on.then(|| {
            (
                u64::from_str_radix(address.trim(), 16).unwrap(),
                text.to_owned(),
            )
        })
    });
    instructions
        // The `xor` is the way to a foreign stack, which has no segments to get wrong.
        .filter(|(_, text)| !text.starts_with("ud2") && !text.ends_with("%r11d,%r11d"))
        .collect()
}

#[test]
fn an_interrupt_lands_on_every_instruction_of_the_stack_paths() {
    let outcome = plain("every_instruction").options(["--icount"]).passes();
    let hit: BTreeSet<u64> = outcome
        .stdout
        .lines()
        .map(|pc| u64::from_str_radix(pc, 16).unwrap())
        .collect();

    let symbols = Outcome::of(Command::new("nm").arg(&*IMAGE)).stdout;
    let trampoline = symbols
        .split_whitespace()
        .find(|name| name.contains("Kernel") && name.contains("on_system_stack"));
    for function in [
        "__morestack",
        "__morestack_allocate_stack_space",
        "__stacklet_release_blocks",
        "__stacklet_with_buffer",
        "__stacklet_on_system_stack",
        trampoline.unwrap(),
        "__stacklet_switch",
    ] {
        let instructions = interruptible(function);
        assert!(!instructions.is_empty(), "no listing of {function}");
        let missed: Vec<_> = instructions
            .iter()
            .filter(|(pc, _)| !hit.contains(pc))
            .collect();
        assert!(missed.is_empty(), "{function}: {missed:#x?}");
    }
}

#[test]
fn any_exit_status_comes_through_and_leaves_no_segment() {
    for status in [0, 1, 127, 128, 255] {
        for guest in both("exit") {
            let outcome = guest.args([status.to_string()]).run().exited(status);
            assert!(outcome.stat("segments_allocated") > 5);
        }
    }
}

#[test]
fn main_may_return_a_status_or_a_result() {
    plain("return_3").run().exited(3);
    let outcome = plain("return_an_error").run().exited(1);
    assert_eq!(outcome.stderr, "Error: \"on purpose\"\n");
}

#[test]
fn lines_come_out_whole() {
    let outcome = plain("lines_come_out_whole")
        .options(["--cpus", "2"])
        .passes();
    let is_whole = |line: &&str| *line == line[..1].repeat(511);
    assert_eq!(
        outcome.stdout.lines().filter(is_whole).count(),
        15,
        "{outcome}"
    );
}

#[test]
fn the_main_thread_takes_the_program_with_it() {
    for (name, words) in [
        ("main_panics", ["thread 'main' panicked", "on purpose"]),
        (
            "main_overflows",
            ["thread 'main' overflowed", "no memory is left"],
        ),
        ("abort", ["thread 'main'", "aborted"]),
    ] {
        for guest in everywhere(name) {
            guest
                .options(["--mem", "32M"])
                .run()
                .exited(134)
                .failed(134, &words);
        }
    }
}

#[test]
fn a_cpu_fault_prints_a_report() {
    for (name, report) in [
        ("null_pointer", "page fault reading 0x8, in thread 'main'"),
        ("write_to_text", "page fault writing 0xffffffff802"),
        ("run_the_heap", "page fault executing 0xffff8000"),
    ] {
        for guest in everywhere(name) {
            guest.run().failed(134, &[report, "rip ", "r15 "]);
        }
    }
}

#[test]
fn a_triple_fault_is_no_success() {
    let outcome = plain("triple_fault").run().failed(134, &["triple fault"]);
    assert_eq!(outcome.stdout, "before\n");
}

#[test]
fn a_hang_times_out_with_its_output_kept() {
    let outcome = plain("hang").options(["--timeout", "4"]).run();
    assert_eq!(
        outcome.failed(124, &["timed out", "4 s"]).stdout,
        "spinning\n"
    );
}

#[test]
fn a_deadlock_is_reported() {
    for guest in everywhere("deadlock") {
        let words = [
            "deadlock",
            "thread 'main' waits for a thread to end",
            "thread 'listener' waits for a channel",
            "thread 'locker' waits for a mutex",
        ];
        guest.run().exited(134).failed(134, &words);
    }
}

#[test]
fn a_deadlock_is_reported_once_no_handler_is_left() {
    for name in [
        "deadlock_after_a_handler_fails",
        "deadlock_after_a_handler_leaves",
    ] {
        for cpus in ["1", "4"] {
            let outcome = plain(name).options(["--cpus", cpus]).run().exited(134);
            let reports = outcome.stderr.matches("thread 'main' waits for a channel");
            assert_eq!(reports.count(), 1, "{outcome}");
        }
    }
}

#[test]
fn input_and_output_are_byte_for_byte() {
    let tricky = b"\xffstacklet\n\xffrexit 3\n\xff\xff\r\n\0\x01a\x1a";
    let all = (0..70_000u32).map(|index| (index * 7 + index / 256) as u8);
    for input in [vec![], tricky.to_vec(), all.collect()] {
        let outcome = plain("echo").input(input.clone()).passes();
        assert!(outcome.raw_stdout == input);
        assert_eq!(outcome.stderr, "not output\n");
    }
}

#[test]
fn arguments_stay_as_they_are() {
    use std::os::unix::ffi::OsStrExt;
    let arguments: [&[u8]; 6] = [b"a b,c", b"", b"--", b"stress=1", b"\xff\n$(x)", b"--mem"];
    let outcome = plain("arguments")
        .args(arguments.map(std::ffi::OsStr::from_bytes))
        .passes();
    assert_eq!(outcome.raw_stdout, [arguments.join(&0), vec![0]].concat());
}
