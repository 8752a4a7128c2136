//! Code from the real compilers, and from a real library.

use std::process::Command;

use crate::fixture::{Image, Link, run};

const SHAPES: &str = include_str!("fixture/shapes.c");
const CALLEES: &str = "leaf use, 64; leaf take, 8; checked next; jmp next; function die; jmp rdi";
const LEVELS: [&str; 5] = ["-O0", "-O1", "-O2", "-O3", "-Os"];

fn all_shapes_are_proved(compiler: &str) {
    for level in LEVELS {
        let command = format!("{compiler} {level} -c -fsplit-stack -fno-pie -ffunction-sections");
        let image = Link::new()
            .compile("shapes.c", SHAPES, &command)
            .assemble(CALLEES)
            .image();
        image.refusal();
        for image in [image.clone().repaired(), image.elided()] {
            let report = stacklet_proof::check(&image.0);
            let report = report.unwrap_or_else(|error| panic!("{command}: {error}"));
            assert!(report.reserve() <= 352, "{command}: {report}");
            assert!(
                !report.to_string().contains("Assumed"),
                "{command}: {report}"
            );
        }
    }
}

#[test]
fn gcc() {
    all_shapes_are_proved(
        "gcc -mcmodel=kernel -maccumulate-outgoing-args -mno-red-zone -fno-ipa-ra",
    );
}

#[test]
fn gcc_when_it_pushes_arguments() {
    all_shapes_are_proved("gcc -mcmodel=kernel -fno-omit-frame-pointer");
}

#[test]
fn gcc_in_the_large_model() {
    all_shapes_are_proved("gcc -mcmodel=large -maccumulate-outgoing-args");
}

#[test]
fn clang() {
    all_shapes_are_proved("clang-22 -mcmodel=kernel -mllvm -no-x86-call-frame-opt");
}

#[test]
fn clang_when_it_pushes_arguments() {
    all_shapes_are_proved("clang-22 -mcmodel=kernel -fno-omit-frame-pointer");
}

/// How deep the proof finds `function` to go, on a stack that it alone is entered on.
fn depth(link: Link, function: &str) -> Result<u64, String> {
    let source = format!("{CALLEES}; function root; note 2, 1 << 20; jmp {function}");
    let report = stacklet_proof::check(&link.assemble(&source).image().repaired().0);
    let report = report.map_err(|error| error.to_string())?.to_string();
    let (_, figures) = report
        .split_once("root: 1048576 bytes. Deepest chain: ")
        .unwrap();
    Ok(figures.split(' ').next().unwrap().parse().unwrap())
}

#[test]
fn depths_agree_with_gccs_own_figures() {
    for level in ["-O0", "-O2"] {
        for (function, callee) in [("small", 56), ("large", 64), ("passes_much", 8)] {
            let command = format!("gcc {level} -c -fPIC -fstack-usage -fstack-clash-protection");
            let link = Link::new().compile("shapes.c", SHAPES, &command);
            let usage = std::fs::read_to_string(link.folder.join("shapes.su")).unwrap();
            let (_, figures) = usage.split_once(&format!(":{function}\t")).unwrap();
            // gcc counts the function's return address, and the proof that of its callee.
            let frame: u64 = figures.split('\t').next().unwrap().parse().unwrap();
            assert_eq!(
                depth(link, function),
                Ok(frame + callee),
                "{function} {level}"
            );
        }
    }
}

#[test]
fn an_unchecked_array_has_no_bound() {
    for compiler in ["gcc", "clang-22"] {
        let link = Link::new().compile("shapes.c", SHAPES, &format!("{compiler} -O2 -c -fPIC"));
        assert!(depth(link, "array").unwrap_err().contains("has no bound"));
    }
}

fn probed_frame(alignment: u64, size: u64, flags: &str) -> Link {
    let source = format!(
        "void use(void *); void f(void) {{ _Alignas({alignment}) char b[{size}]; use(b); }}"
    );
    let command = format!("clang-22 -O2 -c -fstack-clash-protection -fPIC {flags}");
    Link::new().compile("probes.c", &source, &command)
}

#[test]
fn llvms_loops_of_probes_have_a_bound() {
    for (alignment, size) in [(16, 100_000), (4096, 100), (65536, 100_000)] {
        let depth = depth(probed_frame(alignment, size, ""), "f").unwrap();
        let least = alignment + size;
        assert!(
            (least..least + 2 * alignment + 128).contains(&depth),
            "{depth}"
        );
    }
}

#[test]
fn llvms_check_that_jumps_past_a_probed_realignment_is_refused() {
    let image = probed_frame(4096, 100, "-fsplit-stack")
        .assemble(CALLEES)
        .image();
    assert!(image.repaired().refusal().contains("cannot follow"));
}

#[test]
fn prebuilt_zlib_is_bounded_throughout() {
    let archive = run(Command::new("gcc").arg("-print-file-name=libz.a"));
    let source =
        "checked f; site: call compress2; call uncompress; call inflateBack; call crc32; ret";
    let image: Image = Link::new().assemble(source).archive(archive.into()).image();
    image.refusal();
    let image = image.repaired();
    let report = image.report().to_string();
    assert!(image.is_thunk(image.target("site")));
    assert!(!report.contains("Assumed"), "{report}");
}
