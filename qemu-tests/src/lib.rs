//! Runs guest programs for ordinary `#[test]`s, through the command, as a user would.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

/// Far more than any guest needs, even on a busy machine. It is there to end a hang.
const TIMEOUT_SECONDS: &str = "240";

/// Both C compilers.
pub const COMPILERS: [&str; 2] = ["gcc", "clang"];

/// The repository's root.
pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .parent()
        .expect("the package is in the repository")
}

/// The path of the command.
pub fn stacklet_path() -> PathBuf {
    let path = std::env::var_os("CARGO_BIN_EXE_stacklet-under-test");
    path.expect("cargo names the command; run the tests with `cargo test`")
        .into()
}

/// The command, with no arguments yet, in the repository's root.
pub fn stacklet() -> Command {
    let mut command = Command::new(stacklet_path());
    command.current_dir(root()).stdin(Stdio::null());
    command
}

/// Builds a program in `qemu-tests/guests/` once, for tests that run it many times.
pub fn built(program: &str, stress: bool) -> PathBuf {
    let name = format!("{}-{stress}.elf", program.replace('/', "-"));
    let image = stacklet_path().with_file_name(name);
    let mut command = stacklet();
    command
        .arg("build")
        .arg(root().join("qemu-tests/guests").join(program));
    command
        .args(stress.then_some("--stress"))
        .arg("-o")
        .arg(&image);
    Outcome::of(&mut command).failed(0, &[]);
    image
}

/// One `stacklet run`.
#[derive(Clone)]
#[must_use]
pub struct Guest {
    options: Vec<OsString>,
    arguments: Vec<OsString>,
    input: Option<Vec<u8>>,
    variables: Vec<(OsString, OsString)>,
}

impl Guest {
    /// A program in `qemu-tests/guests/`, or at an absolute path.
    pub fn new(program: impl AsRef<Path>) -> Self {
        let guest = Self {
            options: Vec::new(),
            arguments: Vec::new(),
            input: None,
            variables: Vec::new(),
        };
        guest.with(program)
    }

    /// A program in `examples/`.
    pub fn example(name: &str) -> Self {
        Self::new(root().join("examples").join(name))
    }

    /// One more file of the program.
    pub fn with(self, file: impl AsRef<Path>) -> Self {
        self.options([root().join("qemu-tests/guests").join(file)])
    }

    /// More options for the command.
    pub fn options(mut self, options: impl IntoIterator<Item: AsRef<OsStr>>) -> Self {
        self.options
            .extend(options.into_iter().map(|option| option.as_ref().into()));
        self
    }

    /// The C compiler and its flags.
    pub fn cc(self, compiler: &str, flags: &str) -> Self {
        self.options(["--cc", compiler, "--cflags", flags])
    }

    /// `--stress`, or not.
    pub fn stress(self, stress: bool) -> Self {
        self.options(stress.then_some("--stress"))
    }

    /// More arguments for the program.
    pub fn args(mut self, arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Self {
        self.arguments.extend(
            arguments
                .into_iter()
                .map(|argument| argument.as_ref().into()),
        );
        self
    }

    /// The program's standard input.
    pub fn input(mut self, input: impl Into<Vec<u8>>) -> Self {
        self.input = Some(input.into());
        self
    }

    /// An environment variable for the command.
    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.variables.push((name.into(), value.as_ref().into()));
        self
    }

    /// Runs the program to its end, however that comes.
    pub fn run(&self) -> Outcome {
        let folder = tempfile::tempdir().expect("a temporary folder");
        let (stats, input) = (
            folder.path().join("stats.json"),
            folder.path().join("input"),
        );
        let mut command = stacklet();
        command
            .envs(self.variables.iter().cloned())
            .arg("run")
            .args(&self.options)
            .arg("--stats")
            .arg(&stats);
        if !self.options.iter().any(|option| option == "--timeout") {
            command.args(["--timeout", TIMEOUT_SECONDS]);
        }
        if let Some(bytes) = &self.input {
            std::fs::write(&input, bytes).expect("the input is written");
            command.arg("--input").arg(&input);
        }
        let mut outcome = Outcome::of(command.arg("--").args(&self.arguments));
        if let Ok(json) = std::fs::read(stats) {
            outcome.stats = serde_json::from_slice(&json).expect("--stats writes JSON");
        }
        outcome
    }

    /// Runs the program, and asserts that it succeeded and leaked no segment.
    #[track_caller]
    pub fn passes(&self) -> Outcome {
        self.run().exited(0)
    }
}

/// How a command ended. It displays as all that is needed to repeat and debug it.
pub struct Outcome {
    /// The exit status, or -1 after a signal.
    pub status: i32,
    /// Standard output, byte for byte.
    pub raw_stdout: Vec<u8>,
    /// Standard output as text.
    pub stdout: String,
    /// Standard error as text.
    pub stderr: String,
    stats: serde_json::Value,
    command: String,
}

impl Outcome {
    /// Runs any command.
    pub fn of(command: &mut Command) -> Self {
        let output = command
            .output()
            .unwrap_or_else(|error| panic!("{command:?}: {error}"));
        Self {
            status: output.status.code().unwrap_or(-1),
            stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
            stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
            raw_stdout: output.stdout,
            stats: serde_json::Value::Null,
            command: format!("{command:?}"),
        }
    }

    /// One figure of `--stats`.
    #[track_caller]
    pub fn stat(&self, name: &str) -> u64 {
        self.stats[name]
            .as_u64()
            .unwrap_or_else(|| panic!("no figure {name}\n{self}"))
    }

    /// Asserts that a guest ended with `status`, and leaked no segment or alloca block.
    #[track_caller]
    pub fn exited(self, status: i32) -> Self {
        assert_eq!(self.status, status, "{self}");
        let leaks = (self.stat("segments_live"), self.stat("alloca_blocks_live"));
        assert_eq!(leaks, (0, 0), "segments or blocks leaked\n{self}");
        self
    }

    /// Asserts the status, and that standard error has each of `words`.
    #[track_caller]
    pub fn failed(self, status: i32, words: &[&str]) -> Self {
        assert_eq!(self.status, status, "{self}");
        for word in words {
            assert!(
                self.stderr.contains(word),
                "standard error lacks {word:?}\n{self}"
            );
        }
        self
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            command,
            status,
            stdout,
            stderr,
            stats,
            ..
        } = self;
        write!(
            f,
            "{command}\nstatus {status}, {stats}\n-- stdout\n{stdout}\n-- stderr\n{stderr}"
        )
    }
}
