//! Cargo packages and Rust files as people have them, under `stacklet run` and `stacklet test`.

use std::fs;
use std::path::{Path, PathBuf};

use qemu_tests::{Guest, Outcome, root, stacklet};

fn workspace() -> PathBuf {
    root().join("qemu-tests/guests/std")
}

fn test(options: &[&str]) -> Outcome {
    let mut command = stacklet();
    command.current_dir(workspace().join("tested"));
    command.env("RUST_BACKTRACE", "0");
    Outcome::of(command.args(["test", "--timeout=240"]).args(options))
}

#[track_caller]
fn assert_printed(outcome: &Outcome, lines: &[&str]) {
    for line in lines {
        assert!(outcome.stdout.contains(line), "no {line:?}\n{outcome}");
    }
}

fn write(folder: &Path, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
    let file = folder.join(name);
    fs::create_dir_all(file.parent().unwrap()).unwrap();
    fs::write(&file, contents).unwrap();
    file
}

#[test]
fn tests_run_with_the_output_of_their_harness() {
    let folder = tempfile::tempdir().unwrap();
    let stats = folder.path().join("stats.json");
    let running = ["Running unittests src/lib.rs", "Running tests/outside.rs"];
    let outcome = test(&[]).failed(0, &running);
    let lines = [
        "test tests::has_overflow_checks - should panic ... ok\n",
        "test tests::fails ... ignored, it fails\n",
        "test result: ok. 2 passed; 0 failed; 1 ignored;",
        "test uses_the_library ... ok\n",
    ];
    assert_printed(&outcome, &lines);
    assert!(!outcome.stdout.contains("captured"));

    let stats_option = format!("--stats={}", stats.display());
    let options = [
        "--lib",
        "--stress",
        "--cpus=2",
        &stats_option,
        "--",
        "passes",
        "--nocapture",
    ];
    let outcome = test(&options).failed(0, &[]);
    assert_printed(&outcome, &["captured\n", "1 passed;", "2 filtered out"]);
    assert!(!outcome.stdout.contains("uses_the_library"));
    let stats: serde_json::Value = serde_json::from_slice(&fs::read(stats).unwrap()).unwrap();
    assert!(stats["splits"].as_u64().unwrap() > 5000 && stats["segments_live"] == 0);
}

#[test]
fn a_failed_test_gives_its_output_and_status() {
    for (options, goes_on) in [(&[][..], false), (&["--no-fail-fast"], true)] {
        let outcome = test(&[options, &["--", "--include-ignored"]].concat());
        let outcome = outcome.failed(101, &["src/lib.rs (tested) failed"]);
        assert_printed(
            &outcome,
            &["shown on failure", "right: \"other\"", "1 failed;"],
        );
        assert_eq!(outcome.stdout.contains("uses_the_library"), goes_on);
    }
}

#[test]
fn a_program_is_chosen_as_cargo_chooses_it() {
    let example = ["-p", "tested", "--example", "word", "--features", "loud"];
    assert_eq!(
        Guest::new(workspace()).options(example).passes().stdout,
        "WORD\n"
    );

    let refused = |guest: Guest, words: &[&str]| drop(guest.run().failed(125, words));
    refused(
        Guest::new(workspace()),
        &["2 programs", "-p cases --bin cases"],
    );
    refused(Guest::new("std/tested"), &["no program", "--example word"]);
    let bin = ["--bin", "other"];
    refused(
        Guest::new("std/cases").options(bin),
        &["no bin named other"],
    );
    refused(Guest::new("std").options(["-p", "x"]), &["cases, crates"]);
    refused(Guest::example("hello.c").options(bin), &["Cargo package"]);
}

#[test]
fn sources_in_utf16_find_their_modules_and_stay_as_they_are() {
    let folder = tempfile::tempdir().unwrap();
    let wide = |text: &str, unit: fn(u16) -> [u8; 2]| -> Vec<u8> {
        let units = std::iter::once(0xfeff).chain(text.encode_utf16());
        units.flat_map(unit).collect()
    };
    let main = "mod plain;\r\nfn main() { print!(\"é {} {}\", plain::inner::WORD, file!()) }";
    let main = wide(main, u16::to_le_bytes);
    let inner = "pub const WORD: &str = include_str!(\"../../word.txt\");";
    write(folder.path(), "word.txt", "🦀");
    write(folder.path(), "src/plain.rs", "pub mod inner;");
    write(
        folder.path(),
        "src/plain/inner.rs",
        wide(inner, u16::to_be_bytes),
    );
    let file = write(folder.path(), "src/WIDE.RS", &main);

    let outcome = Guest::new(&file).passes();
    assert_eq!(outcome.stdout, format!("é 🦀 {}", file.display()));
    assert!(!outcome.stderr.contains("error"), "{outcome}");
    assert_eq!(fs::read(&file).unwrap(), main);

    let typo = wide("pub const WORD: &str = 1;", u16::to_le_bytes);
    let inner = write(folder.path(), "src/plain/inner.rs", typo);
    let place = format!("--> {}:1", inner.display());
    Guest::new(&file).run().failed(125, &[&place]);
}

#[test]
fn settings_that_the_build_replaces_are_named() {
    let folder = tempfile::tempdir().unwrap();
    write(
        folder.path(),
        "Cargo.toml",
        "[package]\nname = 'own'\nedition = '2024'",
    );
    // The note comes first, so this need not cost a build.
    write(folder.path(), "src/main.rs", "not Rust");
    let outcome = Guest::new(folder.path()).run().failed(125, &["not Rust"]);
    assert!(!outcome.stderr.contains("ignores"), "{outcome}");

    let config = "build.target = 'x86_64-unknown-none'\ntarget.x86_64-unknown-none.rustflags = []";
    write(folder.path(), ".cargo/config.toml", config);
    let guest = Guest::new(folder.path()).env("CARGO_BUILD_RUSTFLAGS", "-g");
    let words = [
        "ignores CARGO_BUILD_RUSTFLAGS; build.target, target.x86_64-unknown-none.rustflags in",
        "stacklet-ld",
    ];
    guest.run().failed(125, &words);
}

#[test]
fn a_workspace_gets_the_stack_crate_and_keeps_its_way_to_panic() {
    let folder = tempfile::tempdir().unwrap();
    let workspace = "[workspace]\nresolver = '3'\nmembers = ['app']\n\
        dependencies.stacklet-stack.path = '.stacklet/stack'\n\
        [profile.release]\npanic = 'abort'";
    write(folder.path(), "Cargo.toml", workspace);
    let package = "[package]\nname = 'app'\nedition = '2024'\n\
        [dependencies]\nstacklet-stack.workspace = true";
    write(folder.path(), "app/Cargo.toml", package);
    let main = "fn main() { _ = std::panic::catch_unwind(|| stacklet_stack::assert_depth(0)) }";
    write(folder.path(), "app/src/bin/chosen.rs", main);
    write(folder.path(), "app/src/main.rs", "fn main() {}");

    let guest = Guest::new(folder.path().join("app")).options(["--bin", "chosen"]);
    let outcome = guest.env("RUST_BACKTRACE", "0").run().exited(134);
    outcome.failed(134, &["panicked at app/src/bin/chosen.rs:1", "soft budget"]);
}
