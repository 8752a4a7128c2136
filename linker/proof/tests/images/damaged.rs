//! Files that are not what the link leaves.

use std::process::Command;
use std::sync::LazyLock;

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;
use stacklet_proof::{Error, Options, check, repair};

use crate::fixture::{Image, Link, run};

static IMAGE: LazyLock<Image> = LazyLock::new(|| {
    let command = "gcc -c -g -O2 -fsplit-stack -fno-pie -mcmodel=kernel";
    let mut link = Link::new().compile("shapes.c", include_str!("fixture/shapes.c"), command);
    link.thunk_bytes = 1024;
    link.assemble("function use; call use; ret; data .quad use")
        .image()
});

#[track_caller]
fn assert_unreadable(bytes: &[u8], cause: &str) {
    let errors = [
        check(bytes).unwrap_err(),
        repair(&mut bytes.to_vec(), &Options::default()).unwrap_err(),
    ];
    for error in errors {
        assert!(
            matches!(&error, Error::Unreadable(text) if text.contains(cause)),
            "{error}"
        );
    }
}

/// Whatever the bytes, both steps come back, and what they say can be shown.
fn survives(mut bytes: Vec<u8>) {
    let judge = |bytes: &[u8]| match check(bytes) {
        Ok(report) => assert!(report.to_string().starts_with("Proved")),
        Err(error) => assert!(!error.to_string().is_empty()),
    };
    judge(&bytes);
    let before = bytes.clone();
    match repair(&mut bytes, &Options { elide_checks: true }) {
        Ok(()) => judge(&bytes),
        Err(Error::NeedsThunkBytes(_)) => assert!(bytes == before),
        Err(_) => {}
    }
}

#[test]
fn foreign_files() {
    assert_unreadable(b"", "not an ELF");
    assert_unreadable(b"#!/bin/sh\n", "not an ELF");
    let mut arm = IMAGE.0.clone();
    arm[18] = 183;
    assert_unreadable(&arm, "not for x86-64");

    let main = "int main(void) { return 0; }";
    for (command, cause) in [
        ("gcc -c", "not a static executable"),
        ("gcc -no-pie", "not linked by Stacklet"),
    ] {
        let link = Link::new().compile("main.c", main, command);
        assert_unreadable(&std::fs::read(link.folder.join("main.o")).unwrap(), cause);
    }
}

#[test]
fn stripped_images() {
    for (flag, cause) in [
        ("--strip-all", "stripped of its symbols"),
        ("--remove-relocations=*", "lost its relocations"),
        (
            "--remove-section=.stacklet.proof",
            ".stacklet.proof is missing",
        ),
    ] {
        let link = Link::new();
        let path = link.folder.join("stripped");
        std::fs::write(&path, &IMAGE.0).unwrap();
        run(Command::new("objcopy").arg(flag).arg(&path));
        assert_unreadable(&std::fs::read(path).unwrap(), cause);
    }
}

/// Words that are likely to overflow whatever adds them.
fn extreme_word() -> impl Strategy<Value = u64> {
    let near = prop_oneof![
        Just(0),
        Just(1 << 31),
        Just(1 << 63),
        Just(0xffff_ffff_8020_0000)
    ];
    (near, -40i64..40).prop_map(|(near, offset): (u64, _)| near.wrapping_add_signed(offset))
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(4),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn truncated_anywhere(length in any::<Index>()) {
        assert_unreadable(&IMAGE.0[..length.index(IMAGE.0.len())], "ELF");
    }

    #[test]
    fn any_bytes_changed(changes in prop::collection::vec(any::<(Index, u8)>(), 1..64)) {
        let mut bytes = IMAGE.0.clone();
        changes.into_iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = byte);
        survives(bytes);
    }

    #[test]
    fn any_words_made_extreme(changes in prop::collection::vec((any::<Index>(), extreme_word()), 1..32)) {
        let mut bytes = IMAGE.0.clone();
        for (at, word) in changes {
            *at.get_mut(bytes.as_chunks_mut().0) = word.to_le_bytes();
        }
        survives(bytes);
    }

    #[test]
    fn any_code(changes in prop::collection::vec(any::<(Index, u8)>(), 1..128)) {
        use object::{Object, ObjectSection};
        let elf = object::File::parse(&*IMAGE.0).unwrap();
        let (start, size) = elf.section_by_name(".text").unwrap().file_range().unwrap();
        let mut bytes = IMAGE.0.clone();
        let text = &mut bytes[start as usize..][..size as usize];
        changes.into_iter().for_each(|(at, byte)| *at.get_mut(text) = byte);
        survives(bytes);
    }
}
