//! `stacklet run --gdb`, with real gdb in batch mode.

use std::io::{BufRead, BufReader, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::{Child, ChildStderr, Command, Stdio};

use qemu_tests::{COMPILERS, Outcome};

const C_GUEST: &str = "qemu-tests/guests/debug/gdb.c";

/// A run that waits for gdb.
struct Waiting {
    run: Child,
    stderr: BufReader<ChildStderr>,
    /// What it said to type.
    gdb: String,
}

impl Waiting {
    fn start(command: &mut Command) -> Self {
        let mut run = command
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let mut stderr = BufReader::new(run.stderr.take().unwrap());
        let mut said = String::new();
        while !said
            .lines()
            .last()
            .is_some_and(|line| line.starts_with("  gdb "))
        {
            assert!(stderr.read_line(&mut said).unwrap() > 0, "{said}");
        }
        let gdb = said.lines().last().unwrap().into();
        Self { run, stderr, gdb }
    }

    /// Runs `commands` in gdb, and then the program to its end. Returns what each command printed.
    fn debug(mut self, commands: &[&str], output: &str) -> Vec<String> {
        let mut gdb = Command::new("sh");
        gdb.args(["-c", &format!("{} -nx -batch \"$@\" 2>&1", self.gdb), "sh"]);
        for command in commands.iter().chain(&["delete", "detach"]) {
            gdb.args(["-ex", "echo @@\\n", "-ex", command]);
        }
        let session = Outcome::of(&mut gdb).stdout;
        if session.contains("Python") || !session.contains("detached") {
            self.run.kill().unwrap();
            panic!("{session}");
        }

        let mut said = String::new();
        self.stderr.read_to_string(&mut said).unwrap();
        let ended = self.run.wait_with_output().unwrap();
        assert!(ended.status.success(), "{session}\n{said}");
        assert_eq!(String::from_utf8_lossy(&ended.stdout), output);
        session.split("@@\n").skip(1).map(str::to_owned).collect()
    }
}

fn run(arguments: &[&str]) -> Command {
    let mut command = qemu_tests::stacklet();
    command
        .args(["run", "--gdb", "--timeout", "240"])
        .args(arguments);
    command
}

/// Runs each command, and asserts that its answer has the words that go with it, in their order.
fn converse(waiting: Waiting, output: &str, script: &[(&str, &[&str])]) -> Vec<String> {
    let answers = waiting.debug(&Vec::from_iter(script.iter().map(|step| step.0)), output);
    assert!(answers.len() >= script.len(), "{answers:#?}");
    for ((command, words), answer) in script.iter().zip(&answers) {
        let mut rest = &answer[..];
        for word in *words {
            let found = rest.split_once(word);
            rest = found
                .unwrap_or_else(|| panic!("`{command}` lacks {word:?}\n{}", answers.join("--\n")))
                .1;
        }
    }
    answers
}

#[test]
fn frames_and_variables_work_across_boundaries_in_either_order() {
    for compiler in COMPILERS {
        let waiting = Waiting::start(&mut run(&[C_GUEST, "--cc", compiler, "--cflags=-O0"]));
        let answers = converse(
            waiting,
            "answer 113\n",
            &[
                ("tbreak level if depth == 2", &[]),
                (
                    "continue",
                    &["breakpoint 1, level (depth=2)", "padding[0] = 0"],
                ),
                ("next", &["if (depth % 2)"]),
                ("next", &["int below"]),
                ("step", &["level (depth=1)", "padding[0] = 0"]),
                ("break deepest", &[]),
                ("continue", &["Breakpoint 2, deepest"]),
                ("stacklet segments", &["\n     6 ", "\n     0 "]),
                (
                    "bt",
                    &[
                        "depth=0",
                        "__morestack",
                        "depth=1",
                        "depth=5",
                        "diverted (marker=7)",
                        " main (",
                    ],
                ),
                ("up", &["level (depth=0)"]),
                ("up", &["level (depth=1)"]),
                ("print depth", &["= 1\n"]),
                ("down", &["level (depth=0)"]),
                ("finish", &["Value returned is", "= 101", "level (depth=1)"]),
                ("next", &["return below"]),
                ("print below", &["= 101\n"]),
                // gcc gives the closing brace a line of its own.
                (if compiler == "gcc" { "next" } else { "frame" }, &[]),
                ("next", &["level (depth=2)"]),
                ("frame function diverted", &["marker=7"]),
                ("finish", &["= 113", " main ("]),
                ("next", &["is_over = 1"]),
                ("print answer", &["= 113\n"]),
            ],
        );

        let rows = answers[7].lines().skip(1);
        let bases = Vec::from_iter(rows.filter_map(|row| row.split_whitespace().nth(1)));
        let rises = bases.windows(2).filter(|pair| pair[0] > pair[1]).count();
        assert!((2..bases.len() - 2).contains(&rises), "{}", answers[7]);
    }
}

#[test]
fn the_script_shows_parked_and_preempted_threads() {
    for (compiler, cpus) in [("gcc", "1"), ("clang", "2")] {
        let mut command = run(&[C_GUEST, "--cc", compiler, "--cpus", cpus]);
        converse(
            Waiting::start(&mut command),
            "answer 113\n",
            &[
                ("break level if depth == 4", &[]),
                ("continue", &["Breakpoint 1, level (depth=", "4)"]),
                (
                    "stacklet threads",
                    &["1  running on CPU", "main", "2  waiting on condvar", "3  r"],
                ),
                ("stacklet segments 2", &["Limit", "\n     1 ", "\n     0 "]),
                (
                    "stacklet bt 2",
                    &[
                        "pthread_cond_wait",
                        "park",
                        "__morestack",
                        "worker",
                        "__stacklet_thread_start",
                    ],
                ),
                (
                    "stacklet bt 3",
                    &[
                        "#0 ",
                        "park",
                        "__morestack",
                        "worker",
                        "__stacklet_thread_start",
                    ],
                ),
                (
                    "stacklet apply 3 frame apply level 1 print depth",
                    &["= 1\n"],
                ),
                ("stacklet bt 9", &["No thread has the id or name '9'"]),
                ("bt", &["#0 ", "4) at", "diverted", " main ("]),
            ],
        );
    }
}

#[test]
fn rust_has_its_names_and_variables() {
    let guest = [
        "qemu-tests/guests/debug/main.rs",
        "qemu-tests/guests/debug/points.ll",
    ];
    converse(
        Waiting::start(run(&guest).args(["--", "panic"])),
        "",
        &[
            ("tbreak main::under if depth == 4900", &[]),
            ("continue", &["main::under (depth=4900"]),
            (
                "bt",
                &[
                    "depth=4901",
                    "__morestack",
                    "depth=5000",
                    "__stacklet_thread_start",
                ],
            ),
            ("up", &["depth=4901"]),
            ("stacklet threads", &["joining", "main", "running on CPU 0"]),
            (
                "stacklet bt main",
                &["join", "panic_in_thread", "__stacklet_thread_start"],
            ),
        ],
    );
}

#[test]
fn the_socket_is_private_and_goes_when_the_command_is_killed() {
    let parent = tempfile::Builder::new().prefix("a b,'c").tempdir().unwrap();
    let start = || Waiting::start(run(&[C_GUEST]).env("TMPDIR", parent.path()));
    converse(start(), "answer 113\n", &[("stacklet threads", &["main"])]);

    let mut waiting = start();
    let folders = || -> Vec<PathBuf> {
        let paths = parent
            .path()
            .read_dir()
            .unwrap()
            .map(|entry| entry.unwrap().path());
        paths
            .filter(|path| path.to_string_lossy().contains("stacklet-gdb-"))
            .collect()
    };
    let [folder] = &folders()[..] else {
        panic!("{:?}", folders())
    };
    assert!(folder.join("socket").exists());
    assert_eq!(
        folder.metadata().unwrap().permissions().mode() & 0o777,
        0o700
    );
    waiting.run.kill().unwrap();
    waiting.run.wait().unwrap();
    let is_gone = |_| {
        std::thread::sleep(std::time::Duration::from_millis(50));
        folders().is_empty()
    };
    assert!((0..600).any(is_gone));
}
