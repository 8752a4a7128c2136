//! Safe Rust cannot reach freed memory, or another thread's data, through the public types.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::Command;

use qemu_tests::{Guest, Outcome, root};

/// Makes a package of the kernel, the runtime and one `target`, and returns its folder.
fn package(name: &str, target: &str, source: &str, rest: &str) -> std::path::PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    let [source, kernel, runtime] = [source, "kernel", "runtime"].map(|it| root().join(it));
    let manifest = format!(
        "[package]\nname = {name:?}\nedition = '2024'\n[workspace]\n\
         {target}\nname = {name:?}\npath = {source:?}\n\
         [dependencies]\nstacklet-kernel.path = {kernel:?}\nstacklet.path = {runtime:?}\n{rest}"
    );
    fs::create_dir_all(&folder).unwrap();
    fs::write(folder.join("Cargo.toml"), manifest).unwrap();
    fs::copy(root().join("Cargo.lock"), folder.join("Cargo.lock")).unwrap();
    folder
}

#[test]
fn the_compiler_refuses_each_unsound_use_and_no_other() {
    const SOURCE: &str = "qemu-tests/refused/types.rs";
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["check", "--message-format=short", "--target-dir=target"]);
    let outcome = Outcome::of(cargo.current_dir(package("refused", "[lib]", SOURCE, "")));

    let mut errors = BTreeMap::<usize, String>::new();
    for line in outcome.stderr.lines().filter(|it| it.contains(": error")) {
        let (_, place) = line.split_once("types.rs:").expect(line);
        let number = place.split(':').next().unwrap().parse().unwrap();
        errors.entry(number).or_default().push_str(line);
    }
    let source = fs::read_to_string(root().join(SOURCE)).unwrap();
    let mut refusals = 0;
    for (number, line) in (1..).zip(source.lines()) {
        match (line.split_once(" // "), errors.get(&number)) {
            (Some((_, words)), Some(error)) if error.contains(words) => refusals += 1,
            (None, None) => {}
            (_, error) => panic!("line {number}: {line}\ngot {error:?}\n{outcome}"),
        }
    }
    assert!(refusals > 40, "{outcome}");
}

#[test]
fn a_thread_can_be_abandoned_at_every_call_when_none_is_inlined() {
    let source = "qemu-tests/guests/kernel/main.rs";
    let profile = "[profile.release]\nopt-level = 0\n";
    let guest = Guest::new(package("unoptimised", "[[bin]]", source, profile));
    let outcome = guest.stress(true).args(["abandoned_at_every_call"]);
    let outcome = outcome.passes();
    // An optimised lock and unlock make no call at all.
    let calls: Vec<usize> = outcome.stdout.lines().flat_map(str::parse).collect();
    assert!(calls.len() == 8 && calls[0] > 10, "{outcome}");
}
