//! The cache never stands in for a program that has changed.

use std::fs::{self, File};
use std::time::{Duration, SystemTime};

use qemu_tests::Guest;

const PROGRAM: &str = "#![no_std]
#![no_main]
mod word;
stacklet_kernel::main!(main);
fn main() { stacklet_kernel::print!(\"{}\", word::WORD) }
";

#[test]
fn a_source_that_is_swapped_for_an_older_file_is_built_anew() {
    let folder = tempfile::Builder::new().prefix("a b").tempdir().unwrap();
    let (program, module) = (folder.path().join("swap.rs"), folder.path().join("word.rs"));
    fs::write(&program, PROGRAM).unwrap();
    let yesterday = SystemTime::now() - Duration::from_secs(86_400);
    for word in ["one", "two"] {
        fs::write(&module, format!("pub const WORD: &str = {word:?};")).unwrap();
        File::open(&module)
            .unwrap()
            .set_modified(yesterday)
            .unwrap();
        assert_eq!(Guest::new(&program).passes().stdout, word);
    }
}
