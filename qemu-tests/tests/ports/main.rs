//! Kernels that are not ours get split stacks from `stacklet-ld`, each built the way its kind is.

mod advice;
mod c;
mod rust;

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use qemu_tests::{Outcome, root, stacklet};
use tempfile::TempDir;

/// The linker, under its real name.
static LD: LazyLock<PathBuf> = LazyLock::new(|| {
    let link = scratch("bin").join("stacklet-ld");
    _ = fs::remove_file(&link);
    std::os::unix::fs::symlink(env!("CARGO_BIN_EXE_under-test-ld"), &link).unwrap();
    link
});

/// A folder that outlasts the tests, for builds that are slow to repeat.
fn scratch(name: &str) -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR"))
        .join("ports")
        .join(name);
    fs::create_dir_all(&folder).unwrap();
    folder
}

/// `make` in `folder`, with these targets and variables.
fn make(folder: &Path, arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Outcome {
    let mut make = Command::new("make");
    make.current_dir(folder).stdin(Stdio::null());
    make.args(["--silent", "QEMU=timeout 120 qemu-system-x86_64"]);
    // As from a shell, and not from the make and the cargo that run the tests.
    for variable in ["MAKEFLAGS", "MAKELEVEL", "RUSTFLAGS", "CARGO_TARGET_DIR"] {
        make.env_remove(variable);
    }
    Outcome::of(make.arg(format!("LD={}", LD.display())).args(arguments))
}

/// A copy of an example, to change.
struct Variant(TempDir);

impl Variant {
    fn of(example: &str) -> Self {
        let folder = TempDir::new().unwrap();
        let mut copy = Command::new("sh");
        copy.current_dir(root().join("examples").join(example));
        copy.args([
            "-c",
            "tar -c --exclude=./target --exclude=./build . | tar -xm -C \"$0\"",
        ]);
        Outcome::of(copy.arg(folder.path())).failed(0, &[]);
        Self(folder)
    }

    fn path(&self) -> &Path {
        self.0.path()
    }

    #[track_caller]
    fn replace(self, file: &str, old: &str, new: &str) -> Self {
        let text = fs::read_to_string(self.path().join(file)).unwrap();
        assert!(text.contains(old), "{file} has no {old:?}");
        self.write(file, &text.replace(old, new))
    }

    fn write(self, file: &str, text: &str) -> Self {
        fs::write(self.path().join(file), text).unwrap();
        self
    }
}

/// The number that follows `words` in a kernel's output.
#[track_caller]
fn number_after(outcome: &Outcome, words: &str) -> u64 {
    let rest = outcome
        .stdout
        .split_once(words)
        .map_or("", |(_, rest)| rest);
    let digits = rest.split(|c: char| !c.is_ascii_digit()).next().unwrap();
    digits
        .parse()
        .unwrap_or_else(|_| panic!("no number after {words:?}\n{outcome}"))
}

/// Asserts what both examples must show.
#[track_caller]
fn assert_demonstrates(outcome: &Outcome, is_stressed: bool) {
    assert_eq!(outcome.status, 0, "{outcome}");
    assert!(
        number_after(outcome, "depth 200000, preempted ") >= 20,
        "{outcome}"
    );
    assert!(
        (90_000..1 << 20).contains(&number_after(outcome, "runaway thread stopped at ")),
        "{outcome}"
    );
    let last = outcome.stdout.lines().last().unwrap();
    let segments = last.strip_suffix(" segments allocated, 0 bytes leaked");
    let segments: u64 = segments
        .unwrap_or_else(|| panic!("{outcome}"))
        .parse()
        .unwrap();
    let expected = if is_stressed {
        200_000..u64::MAX
    } else {
        20..100_000
    };
    assert!(expected.contains(&segments), "{outcome}");
}

/// What `stacklet check` says of an image.
#[track_caller]
fn report(image: &Path) -> String {
    Outcome::of(stacklet().arg("check").arg(image))
        .failed(0, &[])
        .stdout
}

#[test]
fn adoption_takes_under_50_lines() {
    for (folder, file) in [("port-c", "split.c"), ("port-rust/src", "split.rs")] {
        let folder = root().join("examples").join(folder);
        let mut lines = 0;
        for source in fs::read_dir(&folder)
            .unwrap()
            .map(|entry| entry.unwrap().path())
        {
            let text = fs::read_to_string(&source).unwrap_or_default();
            let is_added = |line: &&str| {
                source.ends_with(file)
                    || line.contains("stacklet_")
                    || line.contains("on_system_stack")
            };
            lines += text
                .lines()
                .filter(|line| !line.is_empty())
                .filter(is_added)
                .count();
        }
        assert!((30..50).contains(&lines), "{lines} lines in {folder:?}");
    }
}
