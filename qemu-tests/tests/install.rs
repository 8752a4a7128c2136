//! The command as it reaches people who have no checkout: by `cargo install`, and in a package.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;

use qemu_tests::{Outcome, root};

#[track_caller]
fn succeeds(command: &mut Command) -> String {
    let outcome = Outcome::of(command);
    assert_eq!(outcome.status, 0, "{outcome}");
    outcome.stdout
}

/// Commits the working tree to a repository of its own, installs from there into `home`, and removes
/// the repository and cargo's checkout of it.
fn cargo_install(home: &Path) -> PathBuf {
    // One URL for each working tree: cargo would keep a set of build files for every new one.
    let mut id = DefaultHasher::new();
    root().hash(&mut id);
    let name = format!("stacklet-install-test-{:x}", id.finish());
    let scratch = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let repository = scratch.join(&name);
    let git = |arguments: &[&str]| {
        let mut git = Command::new("git");
        git.env("GIT_DIR", &repository).env("GIT_WORK_TREE", root());
        git.env("GIT_CONFIG_GLOBAL", "/dev/null")
            .env_remove("GIT_INDEX_FILE");
        git.args([
            "-c",
            "user.name=test",
            "-c",
            "user.email=test@example.invalid",
        ]);
        succeeds(git.args(arguments).current_dir(root()));
    };
    git(&["init"]);
    git(&["add", "--all"]);
    git(&["commit", "--allow-empty", "--message=Test"]);

    let mut install = Command::new(env!("CARGO"));
    install.args(["install", "--locked", "--git"]);
    install.arg(format!("file://{}", repository.display()));
    install.args(["stacklet-cli", "--root"]).arg(home);
    // To save time, use the dependencies that were built for this test, and optimise nothing else.
    install
        .args(["--debug", "--target-dir"])
        .arg(home.join("target"));
    install.env("CARGO_BUILD_BUILD_DIR", scratch.parent().unwrap());
    for own in ["cli", "linker", "proof", "unwind"] {
        install.arg(format!(
            "--config=profile.dev.package.stacklet-{own}.opt-level=0"
        ));
    }
    succeeds(&mut install);

    fs::remove_dir_all(repository).unwrap();
    let cargo_home = std::env::var_os("CARGO_HOME").map(PathBuf::from);
    let cargo_home = cargo_home.unwrap_or_else(|| std::env::home_dir().unwrap().join(".cargo"));
    for kind in ["git/checkouts", "git/db"] {
        let mut entries = cargo_home.join(kind).read_dir().unwrap().flatten();
        let ours = entries.find(|it| it.file_name().to_string_lossy().starts_with(&name));
        fs::remove_dir_all(ours.expect("cargo cloned the repository").path()).unwrap();
    }
    home.join("bin/stacklet")
}

/// Packs `command` as `make dist` does, and returns the folder that the package unpacks to.
fn pack_and_unpack(command: &Path, home: &Path) -> PathBuf {
    let package = succeeds(
        Command::new(root().join("scripts/dist"))
            .arg(command)
            .arg(home),
    );
    let package = package.trim_end();
    succeeds(Command::new("tar").args(["-xf", package]).current_dir(home));
    package.strip_suffix(".tar.gz").unwrap().into()
}

/// One test, since each step needs the slow ones before it.
#[test]
fn an_installed_command_needs_no_checkout() {
    let home = tempfile::Builder::new()
        .prefix("a user, ")
        .tempdir()
        .unwrap();
    let home = home.path();
    let installed = cargo_install(home);
    let unpacked = pack_and_unpack(&installed, home);
    let cache = home.join("cache");
    let stacklet = |command: &Path, arguments: &[&str]| {
        let mut command = Command::new(command);
        command.env("XDG_CACHE_HOME", &cache).current_dir(home);
        succeeds(command.args(arguments))
    };

    // Both commands run both languages at once, and all four find the cache empty.
    std::thread::scope(|scope| {
        for command in [installed.clone(), unpacked.join("stacklet")] {
            for (file, language) in [("hello.c", "C"), ("hello.rs", "Rust")] {
                let (command, file) = (command.clone(), unpacked.join("examples").join(file));
                scope.spawn(move || {
                    let run = ["run", file.to_str().unwrap(), "--timeout", "240"];
                    assert_eq!(stacklet(&command, &run), format!("Hello from {language}\n"));
                });
            }
        }
    });
    let sources = format!("sources  {}", cache.join("stacklet/sources").display());
    assert!(stacklet(&installed, &["doctor"]).contains(&sources));

    // Both routes ship the linker too, and it links a kernel that is not ours.
    assert!(installed.with_file_name("stacklet-ld").is_file());
    let path = format!("{}:{}", unpacked.display(), std::env::var("PATH").unwrap());
    let build = tempfile::tempdir().unwrap();
    let mut make = Command::new("make");
    make.current_dir(root().join("examples/port-c"))
        .env_remove("MAKEFLAGS");
    make.env("PATH", path).env("XDG_CACHE_HOME", &cache);
    make.args([
        "--silent",
        "run",
        "LD=stacklet-ld",
        "QEMU=timeout 120 qemu-system-x86_64",
    ]);
    make.arg(format!("BUILD={}", build.path().display()));
    assert!(succeeds(&mut make).contains("depth 200000"));

    // A package that an older command made, whose kernel is no longer the right one.
    stacklet(&installed, &["new", "my app"]);
    let package = home.join("my app");
    fs::write(package.join(".stacklet/kernel/src/lib.rs"), "outdated").unwrap();
    let output = stacklet(&installed, &["run", "my app", "--timeout", "240"]);
    let segments = output.split_whitespace().nth_back(1).unwrap();
    assert!(segments.parse::<u32>().unwrap() >= 10, "{output}");

    // `--all-targets` is also how rust-analyzer checks a package.
    fs::remove_dir_all(&cache).unwrap();
    let mut clippy = Command::new(env!("CARGO"));
    clippy.args([
        "clippy",
        "--all-targets",
        "--target-dir=target",
        "--",
        "-Dwarnings",
    ]);
    succeeds(clippy.current_dir(&package));
    succeeds(
        Command::new(env!("CARGO"))
            .args(["fmt", "--check"])
            .current_dir(&package),
    );
}

#[test]
fn new_overwrites_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let manifest = folder.path().join("Cargo.toml");
    fs::write(&manifest, "mine").unwrap();
    for taken in [folder.path(), &manifest] {
        Outcome::of(qemu_tests::stacklet().arg("new").arg(taken)).failed(125, &["already there"]);
    }
    assert_eq!(fs::read(manifest).unwrap(), b"mine");
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);
}
