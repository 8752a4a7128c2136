//! The tour and the examples that the README shows.

use qemu_tests::{COMPILERS, Guest, Outcome, stacklet};

#[test]
fn hello() {
    for stress in [false, true] {
        let rust = Guest::example("hello.rs").stress(stress).passes();
        assert_eq!(rust.stdout, "Hello from Rust\n");
        for compiler in COMPILERS {
            let c = Guest::example("hello.c")
                .cc(compiler, "-O2")
                .stress(stress)
                .passes();
            assert_eq!(c.stdout, "Hello from C\n");
        }
    }
}

#[test]
fn the_tour_is_what_runs_without_a_program() {
    let tour = Guest::example("tour.rs").passes();
    assert!(tour.stat("segments_allocated") > 50 && tour.stat("threads_spawned") > 10_000);
    assert_eq!(tour.stat("alloca_heap_blocks"), 1);
    for words in ["stays on the stack", "goes to the heap", "pass its budget"] {
        assert!(tour.stdout.contains(words), "{tour}");
    }
    Guest::example("tour.rs").stress(true).passes();

    let bare = Outcome::of(stacklet().arg("run")).failed(0, &[]);
    assert_eq!(
        bare.stdout.lines().take(6).collect::<Vec<_>>(),
        tour.stdout.lines().take(6).collect::<Vec<_>>()
    );
}

fn json(text: impl Into<Vec<u8>>) -> Guest {
    Guest::example("json").input(text)
}

#[test]
fn json_nests_200_000_deep() {
    const LEVELS: usize = 200_000;
    for (open, close, repeats) in [
        ("[", "]", LEVELS),
        ("{\"k\":", "}", LEVELS),
        ("[{\"k\":", "}]", LEVELS / 2),
    ] {
        let outcome = json(open.repeat(repeats) + "0" + &close.repeat(repeats)).passes();
        assert_eq!(outcome.stdout, "depth 200000\n");
        assert!(
            outcome.stat("segments_allocated") > 20 && outcome.stat("peak_stack_bytes") > 10 << 20
        );
    }
}

#[test]
fn json_splits_at_every_level_under_stress() {
    let outcome = json("[".repeat(20_000) + &"]".repeat(20_000))
        .stress(true)
        .passes();
    assert_eq!(outcome.stdout, "depth 20000\n");
    assert!(outcome.stat("splits") > 60_000);
}

#[test]
fn json_depth_is_that_of_the_deepest_branch() {
    for (text, depth) in [
        ("7", 0),
        ("\u{feff}{}\r\n", 1),
        (r#"[1, {"a": "[[[[", "b": [[]]}, []]"#, 4),
    ] {
        assert_eq!(json(text).passes().stdout, format!("depth {depth}\n"));
    }
}

#[test]
fn json_is_read_in_utf16_and_a_legacy_encoding_is_named() {
    for (text, unit) in [
        (
            "\u{feff}[[\"é🦀\"]]",
            u16::to_le_bytes as fn(u16) -> [u8; 2],
        ),
        ("\u{feff}[[]]\r\n", u16::to_be_bytes),
        ("[[]]", u16::to_le_bytes),
    ] {
        let bytes: Vec<u8> = text.encode_utf16().flat_map(unit).collect();
        assert_eq!(json(bytes).passes().stdout, "depth 2\n");
    }
    for (bytes, cause) in [
        (
            &b"[\n\"caf\xe9\"]"[..],
            "0xe9 in line 2 suggests a legacy encoding",
        ),
        (b"\xff\xfe[\0]", "half a character"),
        (b"\xff\xfe\0\x007\0\0\0", "UTF-32"),
    ] {
        json(bytes).run().exited(1).failed(1, &[cause]);
    }
}

#[test]
fn malformed_json_gives_the_parsers_message() {
    for (text, message) in [
        (
            String::new(),
            "EOF while parsing a value at line 1 column 0",
        ),
        ("[1] x".into(), "trailing characters at line 1 column 5"),
        (
            "[".repeat(100_000),
            "EOF while parsing a list at line 1 column 100000",
        ),
    ] {
        let outcome = json(text).run().exited(1).failed(1, &[message]);
        assert_eq!(outcome.stdout, "");
    }
}
