//! A kernel that is not ours grows stacks with `runtime/` and the link step.

use std::fs;

use qemu_tests::{Guest, Outcome, root, stacklet};

const KERNEL: &str = "examples/minimal-kernel";

#[track_caller]
fn assert_grows_and_overflows(guest: Guest) {
    let outcome = guest.run();
    assert_eq!(outcome.status, 0, "{outcome}");
    let words = outcome.stdout.split_whitespace();
    let numbers: Vec<u64> = words.filter_map(|word| word.parse().ok()).collect();
    let [calls, bytes, segments, allocated, live, overflow] = numbers[..] else {
        panic!("{outcome}");
    };
    assert!(bytes >= calls * 16 && segments >= 10, "{outcome}");
    assert_eq!((allocated, live), (segments - 1, 0), "{outcome}");
    assert!((32 << 10..64 << 10).contains(&overflow), "{outcome}");
    assert!(
        outcome.stdout.ends_with("it would pass its budget\n"),
        "{outcome}"
    );
}

#[test]
fn the_minimal_kernel_grows_a_stack_and_stops_another_at_its_budget() {
    assert_grows_and_overflows(Guest::example("minimal-kernel"));
}

#[test]
fn it_links_with_its_own_script_and_nothing_from_our_kernel() {
    let folder = tempfile::tempdir().unwrap();
    let (script, image) = (folder.path().join("own.ld"), folder.path().join("image"));
    let ours = fs::read_to_string(root().join("boot/link.ld")).unwrap();
    fs::write(&script, ours.replace("2M", "6M")).unwrap();

    let mut build = stacklet();
    build
        .args(["build", KERNEL, "--linker-script"])
        .arg(&script);
    let built = Outcome::of(build.arg("-o").arg(&image));
    assert_eq!(built.status, 0, "{built}");

    let elf = fs::read(&image).unwrap();
    let entry = u64::from_le_bytes(elf[24..32].try_into().unwrap());
    assert!(entry >= 0xffff_ffff_8060_0000, "{entry:#x}");
    let names_crate = |name| String::from_utf8_lossy(&elf).contains(name);
    assert!(names_crate("minimal_kernel") && !names_crate("stacklet_kernel"));
    assert_grows_and_overflows(Guest::new(image));
}

#[test]
fn the_code_in_the_porting_page_is_the_examples() {
    let page = fs::read_to_string(root().join("docs/porting.md")).unwrap();
    let words = |text: &str| text.split_whitespace().collect::<Vec<_>>().join(" ");
    let folders = ["port-c", "port-rust", "port-rust/.cargo", "port-rust/src"];
    let files = folders.map(|it| fs::read_dir(root().join("examples").join(it)).unwrap());
    let sources = files
        .into_iter()
        .flatten()
        .filter_map(|file| fs::read_to_string(file.unwrap().path()).ok());
    // The example names the linker by its place in the checkout.
    let sources = Vec::from_iter(sources.map(|it| words(&it.replace("../../target/release/", ""))));
    for language in ["rust", "c", "toml", "make"] {
        let fence = format!("```{language}\n");
        let listings = Vec::from_iter(page.split(&fence).skip(1));
        assert!(!listings.is_empty());
        for listing in listings {
            let (code, _) = listing.split_once("```").unwrap();
            assert!(
                sources.iter().any(|it| it.contains(&words(code))),
                "in no example:\n{code}"
            );
        }
    }
}
