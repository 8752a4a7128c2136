//! A C file is compiled again when anything that it depends on has changed, and not otherwise.

use std::fs;
use std::process::Command;

use qemu_tests::{Outcome, stacklet};
use tempfile::TempDir;

/// A program's folder, with a gcc that notes each compilation and then runs the real one.
struct Project(TempDir);

impl Project {
    fn new() -> Self {
        let project = Self(tempfile::tempdir().unwrap());
        project.write(
            "main.c",
            "#include \"number.h\"\nint other(void);\nint main(void) { return NUMBER + other(); }",
        );
        project.write("other.c", "int other(void) { int unused; return MORE; }");
        project.write("second/number.h", "#define NUMBER 10");
        project.compiler("");
        project
    }

    /// `before` is a line of shell that runs before each compilation.
    fn compiler(&self, before: &str) {
        let script = format!(
            "#!/bin/sh\ncase \"$*\" in *' -S '*) echo \"$*\" >>log; {before}\n;; esac\n\
             PATH=${{PATH#*:}} exec gcc \"$@\""
        );
        self.write("draft", &script);
        // A file that this process wrote could still be open in another test's child, and not run.
        let mut install = Command::new("install");
        install
            .args(["-D", "draft", "bin/gcc"])
            .current_dir(&self.0);
        Outcome::of(&mut install).failed(0, &[]);
    }

    /// Every file has the same time, so only its contents can tell of a change.
    fn write(&self, name: &str, text: &str) {
        let path = self.0.path().join(name);
        fs::create_dir_all(path.with_file_name("")).unwrap();
        fs::write(&path, text).unwrap();
        fs::File::open(path)
            .unwrap()
            .set_modified(std::time::UNIX_EPOCH)
            .unwrap();
    }

    /// Asserts the program's status, and the files that were compiled for it.
    #[track_caller]
    fn runs(&self, flags: &str, status: i32, compiled: &[&str]) -> Outcome {
        self.write("log", "");
        let path = format!(
            "{}/bin:{}",
            self.0.path().display(),
            std::env::var("PATH").unwrap()
        );
        let mut command = stacklet();
        command.args(["run", "main.c", "other.c", "--timeout", "240"]);
        command.arg(format!("--cflags=-Wall -Ifirst -Isecond {flags}"));
        let outcome = Outcome::of(command.current_dir(&self.0).env("PATH", path));
        let log = fs::read_to_string(self.0.path().join("log")).unwrap();
        let mut names = vec!["main.c", "other.c"];
        names.retain(|name| log.contains(name));
        assert_eq!(names, compiled, "{outcome}");
        outcome.failed(status, &[])
    }
}

const BOTH: &[&str] = &["main.c", "other.c"];

#[test]
fn a_file_is_compiled_again_only_after_a_change() {
    let project = Project::new();
    project.runs("-DMORE=1", 11, BOTH);
    let again = project.runs("-DMORE=1", 11, &[]);
    again.failed(11, &["other.c:1:23: warning: unused variable"]);

    project.write("second/number.h", "#define NUMBER 20");
    project.runs("-DMORE=1", 21, &["main.c"]);
    project.write("first/number.h", "#define NUMBER 30");
    project.runs("-DMORE=1", 31, &["main.c"]);
    project.write("other.c", "int other(void) { return -MORE; }");
    project.runs("-DMORE=1", 29, &["other.c"]);
    project.runs("-DMORE=1 -O1", 29, BOTH);
    project.compiler(": another");
    project.runs("-DMORE=1", 29, BOTH);
}

#[test]
fn a_file_that_the_assembler_reads_is_never_stale() {
    let project = Project::new();
    let embeds = r#"__asm__(".pushsection .rodata; byte: .incbin \"data\"; .popsection");
        extern char byte; int other(void) { return byte; }"#;
    project.write("other.c", embeds);
    project.write("data", "\x01");
    project.runs("", 11, BOTH);
    project.write("data", "\x02");
    project.runs("", 12, &["other.c"]);
}

#[test]
fn a_header_that_is_saved_during_the_build_leaves_nothing_stale() {
    let project = Project::new();
    project.compiler("case \"$*\" in *main.c*) [ ! -e saved ] || mv saved second/number.h; esac");
    project.write("saved", "#define NUMBER 20");
    project.runs("-DMORE=1", 21, BOTH);
    project.write("second/number.h", "#define NUMBER 10");
    project.runs("-DMORE=1", 11, &["main.c"]);
}

#[test]
fn files_are_compiled_side_by_side_and_a_long_wait_shows_progress() {
    let project = Project::new();
    // Each waits for the other to begin, as far as there are cores for both.
    let together = std::thread::available_parallelism().unwrap().get().min(2);
    project.compiler(&format!(
        "sleep 5; [ $(wc -l <log) -ge {together} ] || exit 1"
    ));
    let outcome = project.runs("-DMORE=1", 11, BOTH);
    outcome.failed(11, &["stacklet: compiling (0 of 2 done) "]);
}
