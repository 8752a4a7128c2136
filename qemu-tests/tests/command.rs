//! What the command does with odd files and bad input.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use qemu_tests::{COMPILERS, Guest, Outcome, root, stacklet, stacklet_path};
use tempfile::TempDir;

const HELLO_C: &str = "#include <stdio.h>\nint main(void) {\n    puts(\"hi\");\n}\n";

/// A folder with an awkward name.
struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        Self(TempDir::with_prefix("a b,c=d 'é\" $x ").unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), contents).unwrap();
        self.path(name)
    }
}

fn as_from_windows(text: &str) -> String {
    format!("\u{feff}{}", text.replace('\n', "\r\n"))
}

#[track_caller]
fn assert_refused(command: &mut Command, words: &[&str]) {
    let outcome = Outcome::of(command).failed(125, words);
    assert_eq!(outcome.stdout, "");
}

fn run(program: &Path) -> Command {
    let mut command = stacklet();
    command.arg("run").arg(program);
    command
}

#[test]
fn awkward_paths_and_windows_files_work() {
    let folder = Folder::new();
    let c = folder.write("-my file,1.c", as_from_windows(HELLO_C));
    for compiler in COMPILERS {
        let mut command = stacklet();
        command
            .current_dir(folder.path(""))
            .env("TMPDIR", folder.path(""));
        command.args([
            "run",
            "--cc",
            compiler,
            "./-my file,1.c",
            "--stats",
            "my,stats.json",
        ]);
        assert_eq!(Outcome::of(&mut command).failed(0, &[]).stdout, "hi\n");
    }
    assert_eq!(
        fs::read_dir(c.parent().unwrap()).unwrap().count(),
        2,
        "only the source and the figures"
    );

    let hello = fs::read_to_string(root().join("examples/hello.rs")).unwrap();
    let rust = folder.write("2 my-file,.rs", as_from_windows(&hello));
    assert_eq!(Guest::new(rust).passes().stdout, "Hello from Rust\n");

    let ir = folder.write(
        "MAIN.LL",
        as_from_windows("define i32 @main() {\n  ret i32 9\n}\n"),
    );
    Guest::new(ir).run().exited(9);
    let not_cxx = folder.write("MAIN.C", "int main(void) { int class = 8; return class; }");
    Guest::new(not_cxx).run().exited(8);
}

fn in_utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    as_from_windows(text)
        .encode_utf16()
        .flat_map(unit)
        .collect()
}

#[test]
fn c_and_its_headers_may_be_in_utf16() {
    let folder = Folder::new();
    let (little, big) = (u16::to_le_bytes, u16::to_be_bytes);
    let main = r#"#include <stdio.h>
        #include "plain.h"
        int nine(void), two(void);
        int main(void) { int unused; printf("é🦀 %s:%d %d", __FILE__, __LINE__, nine() + two() + FAR); }"#;
    folder.write("src/main.c", in_utf16(main, little));
    folder.write("src/plain.h", "#include \"../beside/wide.h\"");
    folder.write("beside/wide.h", in_utf16("#include <far.h>\n", big));
    folder.write("include/far.h", in_utf16("#define FAR 100\n", little));
    folder.write(
        "two.c",
        "#include <far.h>\nint two(void) { return FAR / 50; }",
    );
    let nine = ".globl nine\n.type nine, @function\nnine: mov $9, %eax\nret\n.size nine, .-nine\n";
    folder.write("nine.s", in_utf16(nine, little));
    for compiler in COMPILERS {
        let mut command = run("src/main.c".as_ref());
        command.args([
            "two.c",
            "nine.s",
            "--cc",
            compiler,
            "--cflags=-Wall -I include",
        ]);
        command
            .current_dir(folder.path(""))
            .env("TMPDIR", folder.path(""));
        let outcome = Outcome::of(&mut command).failed(0, &["src/main.c:4:", "unused"]);
        assert_eq!(outcome.stdout, "é🦀 src/main.c:4 111");
    }
    let computed = "#define NAME \"include/far.h\"\n#include NAME\nint main(void) { return FAR; }";
    assert_refused(
        &mut run(&folder.write("computed.c", computed)),
        &["far.h is in UTF-16"],
    );
}

#[test]
fn an_image_without_checks_runs_with_fixed_stacks() {
    let folder = Folder::new();
    let deep = r#"#include <stdio.h>
        #include <stacklet.h>
        int down(int n) { volatile int one = 1; return n ? down(n - 1) + one : 0; }
        int main(void) { printf("%d %zu\n", down(100000), stacklet_get_defaults().first_segment); }"#;
    let (source, image) = (folder.write("deep.c", deep), folder.path("deep.elf"));
    let mut build = stacklet();
    build
        .arg("build")
        .arg(source)
        .args(["--no-checks", "-o"])
        .arg(&image);
    Outcome::of(&mut build).failed(0, &[]);
    let outcome = Guest::new(&image).passes().failed(0, &["has no checks"]);
    assert_eq!(outcome.stdout, "100000 8388608\n");
    assert_eq!(outcome.stat("splits"), 0);
    Outcome::of(stacklet().arg("check").arg(&image)).failed(125, &["refused"]);

    // With no command to give it options.
    let mut qemu = Command::new("timeout");
    qemu.args("240 qemu-system-x86_64 -cpu max -no-reboot -display none -serial stdio".split(' '));
    qemu.args(["-kernel", "deep.elf"])
        .current_dir(folder.path(""));
    let plain = Outcome::of(&mut qemu);
    assert!(plain.stdout.contains("100000 8388608"), "{plain}");
}

#[test]
fn rust_and_c_link_together() {
    let folder = Folder::new();
    let c = "#include <stdio.h>\nlong back(long);\nlong down(long n) { if (!n) puts(\"bottom\"); return n ? back(n - 1) + 1 : 0; }";
    let rust = r#"#![no_std]
        #![no_main]
        stacklet_kernel::main!(main);
        unsafe extern "C" { safe fn down(n: i64) -> i64; }
        #[unsafe(no_mangle)]
        extern "C" fn back(n: i64) -> i64 { down(n) + 1 }
        fn main() { stacklet_kernel::println!("{}", down(100_000)); }"#;
    let outcome = Guest::new(folder.write("mixed.rs", rust))
        .with(folder.write("down.c", c))
        .passes();
    assert_eq!(outcome.stdout, "bottom\n200000\n");
    assert!(outcome.stat("segments_allocated") > 5);
}

#[test]
fn bad_files_are_named() {
    let folder = Folder::new();
    for (file, words) in [
        (folder.path("absent.c"), ["absent.c", "No such file"]),
        (folder.path(""), ["folder", "no Cargo.toml"]),
        (
            folder.write("notes.txt", "hello"),
            ["notes.txt", "cannot tell what"],
        ),
        (
            folder.write("wide.c", b"i\0n\0t\0"),
            ["wide.c", "no byte-order mark"],
        ),
        (folder.write("junk.o", "junk"), ["junk.o", "neither"]),
        (
            folder.write("typo.c", "int main() { retrun 0; }"),
            ["typo.c:1", "does not compile"],
        ),
        (folder.write("empty.c", ""), ["stacklet: ", "no `main`"]),
        (
            folder.write("bad.ll", "define nonsense"),
            ["bad.ll:1", "cannot compile"],
        ),
        (
            folder.write("typo.rs", "fn main() { retrun 0; }"),
            ["typo.rs:1", "does not compile"],
        ),
        (
            folder.write("bare.rs", "#![no_std]\n#![no_main]\n"),
            ["no entry", "main!"],
        ),
        (PathBuf::from("/bin/sh"), ["/bin/sh", "cannot run"]),
    ] {
        assert_refused(&mut run(&file), &words);
    }
}

#[test]
fn needing_std_is_explained() {
    let folder = Folder::new();
    let kernel = serde_json::to_string(&root().join("kernel")).unwrap();
    let package = |name| format!("[package]\nname = \"{name}\"\nedition = \"2024\"\n");
    folder.write("hosted/Cargo.toml", package("hosted"));
    folder.write("hosted/src/lib.rs", "pub fn greet() { println!(); }");
    let dependencies =
        format!("[dependencies]\nhosted.path = \"hosted\"\nstacklet-kernel.path = {kernel}\n");
    folder.write("Cargo.toml", package("app") + &dependencies);
    folder.write(
        "src/main.rs",
        "#![no_std]\n#![no_main]\nstacklet_kernel::main!(hosted::greet);",
    );
    assert_refused(
        &mut run(&folder.path("")),
        &["the crate `hosted` needs `std`", "default-features"],
    );
}

#[test]
fn bad_options_are_named() {
    let hello = root().join("examples/hello.c");
    for (options, word) in [
        (["--mem", "2M"], "too little memory"),
        (["--mem", "lots"], "such as 64K or 256M"),
        (["--cpus", "0"], "--cpus"),
        (["--cpus", "9"], "--cpus"),
        (["--timeout", "nan"], "seconds"),
        (["--cc", "tcc"], "gcc, clang"),
        (["--cflags", "-DX='"], "quote"),
        (["--cflags", "-lnonesuch"], "libnonesuch.a"),
        (["--input", "absent.json"], "absent.json"),
        (["--stats", "absent/stats.json"], "folder does not exist"),
        (
            ["--min-segment", "2M"],
            "min_segment is larger than max_segment",
        ),
        (["--large-stack", "1"], "large stack"),
    ] {
        assert_refused(run(&hello).args(options), &[word]);
    }
}

#[test]
fn the_least_memory_that_is_asked_for_is_enough() {
    for cpus in ["1", "8"] {
        let hello = || Guest::example("hello.c").options(["--cpus", cpus]);
        let refusal = hello().options(["--mem", "1M"]).run().stderr;
        let least = refusal
            .split_once("--mem ")
            .unwrap()
            .1
            .split(' ')
            .next()
            .unwrap();
        assert_eq!(
            hello().options(["--mem", least]).passes().stdout,
            "Hello from C\n"
        );
    }
}

#[test]
fn a_missing_tool_is_named() {
    let folder = Folder::new();
    let hello = root().join("examples/hello.c");
    assert_refused(
        run(&hello).env("PATH", folder.path("")),
        &["qemu-system-x86_64", "install"],
    );
}

#[test]
fn no_file_of_the_users_is_lost() {
    let folder = Folder::new();
    let source = folder.write("main.c", HELLO_C);
    let build = |source: &Path, output: &Path| {
        let mut command = stacklet();
        command.arg("build").arg(source).arg("-o").arg(output);
        command
    };
    assert_refused(&mut build(&source, &source), &["also an input"]);
    assert_refused(run(&source).arg("--stats").arg(&source), &["also an input"]);
    assert_refused(
        &mut build(&folder.write("broken.c", "?"), &source),
        &["does not compile"],
    );
    assert_eq!(fs::read_to_string(source).unwrap(), HELLO_C);
}

#[test]
fn flags_are_words_and_never_reach_a_shell() {
    let folder = Folder::new();
    let source = folder.write(
        "text.c",
        "#include <stdio.h>\nint main(void) { puts(TEXT); }",
    );
    let outcome = Guest::new(source)
        .cc("gcc", r#"-O1 '-DTEXT="$(id); `a` b"' -lm"#)
        .passes();
    assert_eq!(outcome.stdout, "$(id); `a` b\n");
}

#[test]
fn input_can_be_our_own() {
    let folder = Folder::new();
    let count =
        "#include <stdio.h>\nint main(void) { int n = 0; while (getchar() != EOF) n++; return n; }";
    let mut command = run(&folder.write("count.c", count));
    let mut child = command
        .args(["--input", "-"])
        .stdin(Stdio::piped())
        .spawn()
        .unwrap();
    child
        .stdin
        .take()
        .unwrap()
        .write_all(b"12\r\n\0\xff")
        .unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(6));
}

#[test]
fn a_closed_pipe_ends_the_command_quietly() {
    for arguments in [&["doctor"][..], &["run", "examples/hello.c"]] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let outcome = Outcome::of(stacklet().args(arguments).stdout(writer));
        assert!(matches!(outcome.status, 141 | -1), "{outcome}");
        assert!(!outcome.stderr.contains("panicked"), "{outcome}");
    }
}

#[test]
fn no_qemu_outlives_the_command() {
    let folder = Folder::new();
    let source = folder.write(
        "yes.c",
        "#include <stdio.h>\nint main(void) { puts(\"y\"); for (;;) {} }",
    );
    for signal in ["-INT", "-TERM", "-KILL"] {
        // A shell that runs the tests in the background has them ignore Ctrl-C.
        let mut command = Command::new("env");
        command
            .arg("--default-signal")
            .arg(stacklet_path())
            .arg("run")
            .arg(&source);
        command
            .args(["--timeout", "120"])
            .env("TMPDIR", folder.path(""))
            .stdout(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let mut output = BufReader::new(child.stdout.take().unwrap());
        output.read_line(&mut String::new()).unwrap();

        let id = child.id().to_string();
        let processes = fs::read_dir("/proc")
            .unwrap()
            .flatten()
            .map(|entry| entry.path().join("stat"));
        // The fields after the name: state, then parent.
        let fields = |stat: &Path| {
            Some(
                fs::read_to_string(stat)
                    .ok()?
                    .rsplit_once(") ")?
                    .1
                    .to_owned(),
            )
        };
        let qemu = processes
            .into_iter()
            .find(|stat| fields(stat).is_some_and(|it| it.split(' ').nth(1) == Some(&id)));
        let qemu = qemu.expect("QEMU is the command's child");

        Outcome::of(Command::new("sh").args(["-c", "kill \"$@\"", "sh", signal, &id]))
            .failed(0, &[]);
        assert!(!child.wait().unwrap().success());
        let start = Instant::now();
        while fields(&qemu).is_some_and(|it| !it.starts_with('Z')) {
            assert!(
                start.elapsed() < Duration::from_secs(20),
                "QEMU lives on after {signal}"
            );
            std::thread::sleep(Duration::from_millis(20));
        }
        assert_eq!(
            fs::read_dir(folder.path("")).unwrap().count(),
            1,
            "temporary files are left"
        );
    }
}
