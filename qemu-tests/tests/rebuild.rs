//! The cache never stands in for a program that has changed.

use std::fs::{self, File};
use std::path::Path;
use std::time::{Duration, SystemTime};

use qemu_tests::Guest;

const PROGRAM: &str = "#![no_std]
#![no_main]
mod word;
stacklet_kernel::main!(main);
fn main() { stacklet_kernel::print!(\"{}\", word::WORD) }
";

/// Writes a file as if it had been moved there from an old folder.
fn write_old(file: &Path, contents: &str) {
    fs::write(file, contents).unwrap();
    let yesterday = SystemTime::now() - Duration::from_secs(86_400);
    File::open(file).unwrap().set_modified(yesterday).unwrap();
}

#[test]
fn a_source_that_is_swapped_for_an_older_file_is_built_anew() {
    let folder = tempfile::Builder::new().prefix("a b").tempdir().unwrap();
    let (program, module) = (folder.path().join("swap.rs"), folder.path().join("word.rs"));
    fs::write(&program, PROGRAM).unwrap();
    for word in ["one", "two"] {
        write_old(&module, &format!("pub const WORD: &str = {word:?};"));
        assert_eq!(Guest::new(&program).passes().stdout, word);
    }
}

/// Each version of the package names a library that is not there. That error shows which was built,
/// and comes before the kernel would be built once more for the other layout.
#[test]
fn that_holds_wherever_cargo_keeps_its_own_files() {
    let folder = tempfile::tempdir().unwrap();
    let manifest = "[package]\nname = 'swap'\nedition = '2024'";
    fs::write(folder.path().join("Cargo.toml"), manifest).unwrap();
    let sources = folder.path().join("src");
    fs::create_dir(&sources).unwrap();
    fs::write(sources.join("main.rs"), "mod word; fn main() {}").unwrap();

    let program = Guest::new(folder.path())
        .env("CARGO_BUILD_BUILD_DIR", folder.path().join("elsewhere"))
        // Together, these give a stable cargo the layout that is to come.
        .env("CARGO_UNSTABLE_BUILD_DIR_NEW_LAYOUT", "true")
        .env("RUSTC_BOOTSTRAP", "1");
    for word in ["one", "two"] {
        let module = format!("#[link(name = {word:?})] unsafe extern \"C\" {{}}");
        write_old(&sources.join("word.rs"), &module);
        program.run().failed(125, &[&format!("no lib{word}.a")]);
    }
}
