//! `fill` on small images from gcc. `qemu-tests` walks by the tables of real ones.

use std::process::Command;

use stacklet_unwind::{Error, fill};

/// An image whose table has room for `bytes`, with more assembly.
fn image(bytes: u64, assembly: &str) -> Vec<u8> {
    let folder = std::path::Path::new(env!("CARGO_TARGET_TMPDIR"));
    let name = format!("fill-{}-{bytes}-{}", std::process::id(), assembly.len());
    let (source, image) = (folder.join(format!("{name}.c")), folder.join(name));
    let program = format!(
        r#"int twice(int (*f)(void)) {{ return f() + f(); }}
        void _start(void) {{}}
        __asm__(".section .stacklet.unwind, \"a\"; .zero {bytes}; {assembly}; .text");"#
    );
    std::fs::write(&source, program).unwrap();
    let mut gcc = Command::new("gcc");
    gcc.args(["-O2", "-nostdlib", "-static", "-o"])
        .args([&image, &source]);
    assert!(gcc.status().unwrap().success());
    let bytes = std::fs::read(&image).unwrap();
    [source, image]
        .map(std::fs::remove_file)
        .into_iter()
        .for_each(Result::unwrap);
    bytes
}

#[test]
fn a_table_asks_for_exactly_the_bytes_that_it_needs() {
    let Err(Error::NeedsBytes(needed)) = fill(&mut image(8, "")) else {
        panic!("8 bytes cannot be enough");
    };
    let (short, exact) = (image(needed - 1, ""), image(needed, ""));
    let mut filled = short.clone();
    assert!(matches!(fill(&mut filled), Err(Error::NeedsBytes(again)) if again == needed));
    assert!(filled == short);
    filled = exact.clone();
    fill(&mut filled).unwrap();
    assert!(filled != exact);
}

#[test]
fn stack_maps_of_another_version_are_refused() {
    let mut image = image(4096, r#".section .llvm_stackmaps, \"a\"; .quad 2, 0"#);
    let message = fill(&mut image).unwrap_err().to_string();
    assert!(message.contains("has version 2"), "{message}");
}

#[test]
fn no_damaged_byte_makes_it_panic() {
    let whole = image(1024, "");
    let mut refusals = 0;
    for (index, flip) in (0..whole.len()).flat_map(|index| [(index, 0x01), (index, 0xff)]) {
        let mut damaged = whole.clone();
        damaged[index] ^= flip;
        refusals += usize::from(fill(&mut damaged).is_err());
    }
    assert!(refusals > 100, "{refusals}");
}
