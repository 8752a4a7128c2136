//! `--trace` and `--report`.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use qemu_tests::{Guest, Outcome};
use serde_json::Value;

const HOSTILE: [&str; 5] = [
    "<script>document.title='owned'</script>",
    "\"><img src=x onerror=\"document.title='owned'\">",
    "</bdi></div></svg><h1>&amp; <!--",
    "back\\slash\", \"ph\": \"X\"}]",
    "\u{202e}é\u{1f4a5}",
];

/// A guest whose loop is meant to split at every turn, which the link would otherwise cure.
fn splitting(program: &str) -> Guest {
    Guest::new(program).options(["--keep-checks"])
}

struct Trace(Value);

impl Trace {
    fn of(guest: Guest) -> (Self, Outcome) {
        let file = tempfile::NamedTempFile::new().unwrap();
        let outcome = guest.options([Path::new("--trace"), file.path()]).passes();
        let json = serde_json::from_slice(&fs::read(file).unwrap()).unwrap();
        (Self(json), outcome)
    }

    fn with<'a>(&'a self, key: &'a str, value: &'a str) -> impl Iterator<Item = &'a Value> {
        let events = self.0["traceEvents"].as_array().unwrap();
        events.iter().filter(move |event| event[key] == value)
    }

    fn count(&self, name: &str) -> u64 {
        self.with("name", name).count() as u64
    }
}

#[test]
fn a_whole_trace_agrees_with_the_figures() {
    for cpus in ["1", "4"] {
        let (trace, outcome) = Trace::of(Guest::example("shapes.rs").options(["--cpus", cpus]));
        assert_eq!(trace.0["otherData"]["dropped"], 0);
        assert_eq!(trace.count("split"), outcome.stat("splits"));
        assert_eq!(trace.count("allocate"), outcome.stat("segments_allocated"));
        assert_eq!(trace.count("release"), outcome.stat("segments_allocated"));
        assert_eq!(trace.count("alloca"), outcome.stat("alloca_heap_blocks"));
        assert!(trace.count("alloca") == 15 && trace.count("return") > 100);
        assert!(
            trace
                .with("cat", "switch")
                .any(|turn| turn["name"] == "runaway")
        );

        let overflows: Vec<_> = trace.with("name", "overflow").collect();
        assert_eq!(overflows.len(), 1);
        assert_eq!(overflows[0]["args"]["function"], "shapes::dive");
        let depths = trace
            .with("ph", "C")
            .map(|event| event["args"]["depth"].as_u64().unwrap());
        assert!((1_000_000..=1 << 20).contains(&depths.max().unwrap()));

        // What the format asks of every event.
        for event in trace.0["traceEvents"].as_array().unwrap() {
            assert!(
                event["name"].is_string() && event["ts"].as_f64().unwrap() >= 0.0,
                "{event}"
            );
            assert!(event["pid"].is_u64() && event["tid"].is_u64(), "{event}");
            assert_eq!(event["ph"] == "X", event["dur"].is_number(), "{event}");
        }
    }
}

#[test]
fn a_long_run_is_sampled_to_its_end_and_the_rest_is_counted() {
    let guest = splitting("names.rs")
        .args(HOSTILE)
        .options(["--trace-events", "200"]);
    let (trace, outcome) = Trace::of(guest);
    let [kept, dropped] =
        ["events", "dropped"].map(|key| trace.0["otherData"][key].as_u64().unwrap());
    assert!((50..=200).contains(&kept));
    assert_eq!(
        kept as usize,
        trace.with("ph", "i").chain(trace.with("ph", "X")).count()
    );
    assert!(kept + dropped > 2 * outcome.stat("splits") && outcome.stat("splits") >= 5000);
    for name in HOSTILE {
        assert!(
            trace
                .with("name", "thread_name")
                .any(|event| event["args"]["name"] == name)
        );
    }
}

/// The page as Chromium has it after loading.
fn in_browser(page: &Path) -> String {
    let profile = page.with_extension("profile");
    let is_root = fs::metadata(page).unwrap().uid() == 0;
    // Distributions give it either name, and `scripts/setup` accepts both.
    let is_installed = |name: &&str| Command::new(name).arg("--version").output().is_ok();
    let browser = ["chromium", "chromium-browser"]
        .into_iter()
        .find(is_installed);
    let mut chromium = Command::new(browser.expect("Chromium is installed"));
    chromium
        .args([
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--disable-sync",
        ])
        .args([
            "--disable-background-networking",
            "--disable-component-update",
            "--dump-dom",
        ])
        .arg("--host-resolver-rules=MAP * ~NOTFOUND")
        .args(is_root.then_some("--no-sandbox"))
        .arg(format!("--user-data-dir={}", profile.display()))
        .arg(format!("file://{}", page.display()));
    Outcome::of(&mut chromium).failed(0, &[]).stdout
}

#[test]
fn the_report_shows_hostile_names_as_text_and_counts_every_split() {
    let folder = tempfile::tempdir().unwrap();
    let page = folder.path().join("report.html");
    let guest = splitting("names.rs")
        .args(HOSTILE)
        .options(["--trace-events", "500"]);
    guest.options([Path::new("--report"), &page]).passes();

    let dom = in_browser(&page);
    for name in HOSTILE {
        let text = name
            .replace('&', "&amp;")
            .replace('<', "&lt;")
            .replace('>', "&gt;");
        assert!(
            dom.contains(&format!("<bdi class=\"name\">{text}</bdi>")),
            "{name}\n{dom}"
        );
    }
    assert!(dom.contains("<title>names: Stacklet report</title>"));
    let counts =
        ["<script", "<img", "<link", "href=", "<h1"].map(|markup| dom.matches(markup).count());
    assert_eq!(counts, [0, 0, 0, 0, 1]);
    assert!(dom.matches("<svg").count() >= HOSTILE.len() && dom.contains("dropped"));

    let source = include_str!("../guests/names.rs");
    let line = source
        .lines()
        .position(|line| line.starts_with("fn large_frame"))
        .unwrap()
        + 1;
    let hottest = dom
        .lines()
        .find(|line| line.starts_with("<tr><td>"))
        .unwrap();
    for cell in [
        ">5000<",
        ">names::large_frame<",
        &format!("names.rs:{line}<"),
    ] {
        assert!(hottest.contains(cell), "{hottest}");
    }
}

#[test]
fn a_trace_that_does_not_fit_is_refused() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let guest = Guest::new("names.rs").options(["--trace-events", "100000000", "--trace"]);
    guest
        .options([file.path()])
        .run()
        .failed(125, &["too little memory for the trace"]);
}

#[test]
fn a_run_that_times_out_still_gives_its_trace_its_figures_and_backtraces() {
    for (cpus, arguments) in [("1", &[][..]), ("2", &["with interrupts off"])] {
        let file = tempfile::NamedTempFile::new().unwrap();
        let guest = splitting("command/endless.c").args(arguments);
        let options = [
            "--cpus",
            cpus,
            "--timeout",
            "4",
            "--trace-events",
            "500",
            "--trace",
        ];
        let outcome = guest.options(options).options([file.path()]).run();
        let words = [
            "was running on CPU 0",
            "first_loop at",
            "second_loop at",
            "thread 'main' was blocked",
            "endless.c:33",
            "timed out",
        ];
        let outcome = outcome.failed(124, &words);
        assert_eq!(
            (&*outcome.stdout, outcome.stat("threads_spawned")),
            ("begun", 2)
        );
        let trace = Trace(serde_json::from_slice(&fs::read(file).unwrap()).unwrap());
        assert!(trace.count("split") > 0 && outcome.stat("splits") >= trace.count("split"));
    }
}

#[test]
fn a_thread_that_times_out_in_the_scheduler_is_shown_where_it_yielded() {
    let guest = Guest::new("command/endless.c").args(["only", "yields"]);
    let outcome = guest.options(["--timeout", "4"]).run();
    outcome.failed(124, &["thread 'main' was running", "main at", "endless.c:"]);
}

#[test]
fn a_kernel_that_does_not_answer_is_still_ended() {
    let folder = tempfile::tempdir().unwrap();
    // It stands for QEMU with a kernel that greets the command, and then hears nothing.
    let fake = r#"printf '%s\n' '#!/bin/sh' "printf '\\377stacklet\\n'" 'exec sleep 600' >$0; chmod +x $0"#;
    let mut shell = Command::new("sh");
    Outcome::of(
        shell
            .args(["-c", fake, "qemu-system-x86_64"])
            .current_dir(&folder),
    )
    .failed(0, &[]);
    let path = format!(
        "{}:{}",
        folder.path().display(),
        std::env::var("PATH").unwrap()
    );
    let mut command = qemu_tests::stacklet();
    command.args(["run", "examples/hello.c", "--timeout", "2", "--trace"]);
    let outcome = Outcome::of(command.arg(folder.path().join("trace")).env("PATH", path));
    outcome.failed(124, &["still running after 2 s", "was not written"]);
}
