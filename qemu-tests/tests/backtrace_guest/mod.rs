//! The Rust guest in `guests/debug/`, which the tests of backtraces and stack maps share.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use qemu_tests::{Guest, Outcome};

/// Runs `stacklet build`, and returns the image.
pub fn build(name: &str, arguments: &[&str]) -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR"));
    // Another test process may be running an image of this name.
    let draft = tempfile::NamedTempFile::new_in(folder).unwrap();
    let mut command = qemu_tests::stacklet();
    command
        .arg("build")
        .args(arguments)
        .arg("-o")
        .arg(draft.path());
    Outcome::of(&mut command).failed(0, &[]);
    draft.persist(folder.join(name)).unwrap();
    folder.join(name)
}

/// The guest's image, built once.
pub fn image(stress: bool) -> &'static Path {
    static IMAGES: [OnceLock<PathBuf>; 2] = [const { OnceLock::new() }; 2];
    IMAGES[usize::from(stress)].get_or_init(|| {
        let mut arguments = vec![
            "qemu-tests/guests/debug/main.rs",
            "qemu-tests/guests/debug/points.ll",
        ];
        arguments.extend(stress.then_some("--stress"));
        build(&format!("debug-{stress}.elf"), &arguments)
    })
}

/// A run of one of the guest's cases.
pub fn rust(case: &str, stress: bool) -> Guest {
    Guest::new(image(stress)).stress(stress).args([case])
}
