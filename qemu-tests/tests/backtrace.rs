//! Backtraces and stack walks, in Rust and in C.

mod backtrace_guest;

use backtrace_guest::{build, image, rust};
use qemu_tests::{COMPILERS, Guest, Outcome, root};

/// `FILE:LINE` of the line in a guest's source that ends in the comment `line: MARK`.
fn line(file: &str, mark: &str) -> String {
    let source =
        std::fs::read_to_string(root().join("qemu-tests/guests/debug").join(file)).unwrap();
    let is_marked = |text: &str| {
        text.trim_end_matches(" */")
            .ends_with(&format!("line: {mark}"))
    };
    let index = source
        .lines()
        .position(is_marked)
        .expect("the mark is there");
    format!("qemu-tests/guests/debug/{file}:{}\n", index + 1)
}

/// Asserts that standard error has all `parts` in this order, in a backtrace that is whole and short.
#[track_caller]
fn assert_shows(outcome: &Outcome, parts: &[&str]) {
    let mut rest = &outcome.stderr[..];
    for part in parts {
        let found = rest.split_once(part);
        rest = found
            .unwrap_or_else(|| panic!("{part:?} is missing or out of order\n{outcome}"))
            .1;
    }
    assert!(!outcome.stderr.contains("damaged"), "{outcome}");
    assert!(outcome.stderr.lines().count() < 200, "{outcome}");
}

#[test]
fn a_panic_shows_names_lines_boundaries_and_a_folded_recursion() {
    for stress in [false, true] {
        let outcome = rust("panic", stress).passes();
        let give_up = format!(
            "::backtraces::give_up (inlined) at {}",
            line("backtraces.rs", "give up")
        );
        let under = format!("::under at {}", line("main.rs", "under"));
        let folded = "... 4998 more frames like the one above, across ";
        assert_shows(
            &outcome,
            &[
                "at the bottom",
                &give_up,
                &under,
                folded,
                "__stacklet_thread_start",
            ],
        );
        if stress {
            assert_shows(
                &outcome,
                &["-- segment boundary --", "across 4998 boundaries"],
            );
        }
    }
}

#[test]
fn cycles_are_folded_and_other_recursions_cut() {
    let cycle = rust("cycle", false).run().exited(134);
    assert_shows(
        &cycle,
        &[
            "::ping at",
            "more frames like the 6 above",
            "__stacklet_thread_start",
        ],
    );
    let irregular = rust("irregular", false).run().exited(134);
    let caller = line("backtraces.rs", "wander");
    assert_shows(
        &irregular,
        &["::wander at", " more frames, across ", "3001: ", &caller],
    );
}

#[test]
fn an_overflow_shows_both_ends_of_a_million_frames() {
    let outcome = rust("overflow", false)
        .options(["--budget", "64M"])
        .run()
        .exited(134);
    let caller = line("backtraces.rs", "overflow");
    assert_shows(
        &outcome,
        &[
            "overflowed",
            "::under at",
            "segments skipped",
            "?: ",
            &caller,
            "__stacklet_thread_start",
        ],
    );
}

#[test]
fn handlers_and_the_system_stack_have_backtraces_too() {
    let handler = rust("handler", false).passes();
    assert_shows(
        &handler,
        &["give_up", "2998 more frames", "__stacklet_timer_interrupt"],
    );
    let system = rust("system", false).run();
    let caller = line("backtraces.rs", "system");
    assert_shows(
        &system,
        &[
            "page fault reading 0x10",
            "console.rs",
            "__stacklet_system_call",
            &caller,
        ],
    );
    assert_eq!(system.status, 134);
}

#[test]
fn c_backtraces_pass_realigned_and_diverted_frames() {
    let frame =
        |function: &str, mark: &str| format!(": {function} at {}", line("backtrace.c", mark));
    let callers = [
        frame("recurse", "bottom"),
        frame("recurse", "recurse"),
        "... 998 more frames like the one above, across ".into(),
        frame("realigned", "realigned"),
        frame("diverted", "diverted"),
        frame("main", "main"),
        "__stacklet_thread_start".into(),
    ];
    for (compiler, flags) in COMPILERS
        .into_iter()
        .flat_map(|cc| [(cc, "-O0"), (cc, "-O2")])
    {
        let arguments = [
            "qemu-tests/guests/debug/backtrace.c",
            "--cc",
            compiler,
            "--cflags",
            flags,
        ];
        let image = build(&format!("backtrace-{compiler}{flags}.elf"), &arguments);
        for (case, first) in [
            ("abort", "aborted".into()),
            ("fault", "page fault writing 0x10".into()),
            ("null", "0: 0x0\n".into()),
            ("overflow", frame("endless", "endless")),
        ] {
            let outcome = Guest::new(&image)
                .options(["--budget", "1M", "--max-segment", "4K"])
                .args([case])
                .run();
            let bottom = frame("bottom", case);
            let parts = [&first, &bottom].into_iter().chain(&callers);
            assert_shows(&outcome, &Vec::from_iter(parts.map(String::as_str)));
            assert_eq!(outcome.status, 134);
            assert!(outcome.stat("alloca_heap_blocks") >= 2, "{outcome}");
        }
    }
}

#[test]
fn without_the_command_the_console_shows_addresses() {
    let mut qemu = std::process::Command::new("timeout");
    qemu.args([
        "240",
        "qemu-system-x86_64",
        "-nodefaults",
        "-no-reboot",
        "-cpu",
        "max",
    ])
    .args(["-display", "none", "-serial", "file:/dev/stdout", "-kernel"]);
    // With no argument, the guest panics.
    let console = Outcome::of(qemu.arg(image(false))).stdout;
    assert!(console.contains("a case\n   0: 0xffffffff8"), "{console}");
    assert!(console.contains("\n   3: 0xffffffff8"), "{console}");
}

#[test]
fn a_program_walks_its_own_stack_and_stopped_threads() {
    for stress in [false, true] {
        rust("own", stress).passes();
        for cpus in ["1", "4"] {
            rust("stopped", stress).options(["--cpus", cpus]).passes();
        }
    }
}

#[test]
fn a_damaged_stack_ends_a_walk_and_nothing_else() {
    rust("damaged", false).passes();
}

#[test]
fn a_failure_while_the_world_is_stopped_ends_one_thread() {
    let outcome = rust("contained", false).options(["--cpus", "2"]).passes();
    assert_eq!(
        outcome.stderr.matches("so its thread ends").count(),
        2,
        "{outcome}"
    );
}

#[test]
fn a_thread_can_be_walked_from_every_instruction() {
    let walked = rust("stepping", false)
        .options(["--icount"])
        .passes()
        .stdout;

    for function in [
        "__morestack",
        "__morestack_non_split",
        "__fnptr_morestack",
        "__morestack_allocate_stack_space",
        "__stacklet_release_blocks",
        "__stacklet_patched",
        "__stacklet_save_registers",
    ] {
        let mut objdump = std::process::Command::new("objdump");
        objdump.args(["--no-show-raw-insn", &format!("--disassemble={function}")]);
        let listing = Outcome::of(objdump.arg(image(false))).stdout;
        let mut code = Vec::from_iter(listing.lines().filter_map(|text| text.split_once(":\t")));
        if function == "__stacklet_save_registers" {
            // Our kernel has XSAVE and has measured it at boot. So it never asks, nor uses FXSAVE.
            let at = |name: &str| code.iter().position(|(_, text)| text.contains(name));
            let [ask, save, restore] =
                ["ask_for_xsave", "fxsave", "fxrstor"].map(|name| at(name).expect(name));
            code.drain(restore..=restore + 1);
            code.drain(ask - 1..=save + 1);
        }
        // The one instruction that runs only on a foreign stack, which no walk can leave.
        let walkable = code
            .iter()
            .filter(|(_, text)| !text.ends_with("%r11d,%r11d"));
        let missed = Vec::from_iter(walkable.filter(|(address, _)| !walked.contains(address)));
        assert!(
            code.len() > 5 && missed.is_empty(),
            "{function} misses {missed:#?}"
        );
    }

    let mut objdump = std::process::Command::new("objdump");
    let thunks = Outcome::of(objdump.args(["-dj", ".stacklet.thunks"]).arg(image(false))).stdout;
    assert!(
        walked.lines().any(|pc| thunks.contains(&format!("{pc}:"))),
        "no walk began in a thunk"
    );
}
