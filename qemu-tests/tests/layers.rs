//! The kernel's source is in layers, and each may name only those under it.

use std::fs;
use std::path::{Path, PathBuf};

use qemu_tests::root;

const LAYERS: [&str; 8] = [
    "machine", "records", "memory", "stacks", "sched", "traps", "api", "tools",
];

fn sources(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap().map(|it| it.unwrap().path());
    let files = |path: PathBuf| match path.is_dir() {
        true => sources(&path),
        false => vec![path],
    };
    entries.flat_map(files).collect()
}

/// The top-level names that code reaches through `crate::`, also in a group of imports.
fn names_used(source: &str) -> Vec<String> {
    let code: String = source
        .lines()
        .filter(|line| !line.trim_start().starts_with("//"))
        .collect();
    let first_word = |path: &str| {
        let mut words = path
            .trim()
            .split(|c: char| !c.is_alphanumeric() && c != '_');
        words.next().unwrap().to_owned()
    };
    let names = |path: &str| match path.strip_prefix('{') {
        Some(group) => group[..group.find('}').unwrap()]
            .split(',')
            .map(first_word)
            .collect(),
        None => vec![first_word(path)],
    };
    code.split("crate::").skip(1).flat_map(names).collect()
}

/// The names in `source` that are above the layer with this index.
fn upward(layer: usize, source: &str) -> Vec<String> {
    let api = LAYERS.iter().position(|&name| name == "api").unwrap();
    let is_above = |name: &String| match name.as_str() {
        "" | "upcalls" => false,
        "start" | "debug" => layer + 1 < LAYERS.len(),
        // Any other name at the crate's root is a re-export or a macro of the API.
        name => LAYERS.iter().position(|&it| it == name).unwrap_or(api) > layer,
    };
    names_used(source).into_iter().filter(is_above).collect()
}

#[test]
fn no_layer_uses_one_above_it() {
    let kernel = root().join("kernel/src");
    for (index, layer) in LAYERS.iter().enumerate() {
        for file in sources(&kernel.join(layer)) {
            let names = upward(index, &fs::read_to_string(&file).unwrap());
            assert!(names.is_empty(), "{} uses {names:?}", file.display());
        }
    }
    let outside = fs::read_dir(&kernel).unwrap().count() - LAYERS.len();
    assert_eq!(
        outside, 3,
        "only lib.rs, start.rs and upcalls.rs are in no layer"
    );
}

#[test]
fn every_way_of_reaching_up_is_seen() {
    let source =
        "use crate::{machine, sched::wait}; fn f() { crate::eprintln!(); crate::tools::g() }";
    assert_eq!(upward(2, source), ["sched", "eprintln", "tools"]);
}
