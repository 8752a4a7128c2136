//! Keeps the manual from drifting: its commands are run, its excerpts found, and its links followed.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use qemu_tests::{Outcome, root, stacklet, stacklet_path};

fn pages() -> Vec<PathBuf> {
    let docs = fs::read_dir(root().join("docs")).unwrap();
    let docs = docs.map(|entry| entry.unwrap().path());
    let pages = docs.filter(|path| path.extension().is_some_and(|it| it == "md"));
    pages.chain([root().join("README.md")]).collect()
}

/// Each fenced block: the line before it, its language and its lines.
fn blocks(page: &str) -> Vec<(&str, &str, Vec<&str>)> {
    let (mut blocks, mut before, mut lines) = (Vec::new(), "", page.lines());
    while let Some(line) = lines.next() {
        if let Some(language) = line.strip_prefix("```") {
            let body = lines.by_ref().take_while(|line| *line != "```");
            blocks.push((before, language, body.collect()));
        }
        before = line;
    }
    blocks
}

/// `…` stands for any text.
fn line_matches(pattern: &str, line: &str) -> bool {
    match pattern.split_once('…') {
        None => pattern == line,
        Some((start, rest)) => line.strip_prefix(start).is_some_and(|line| {
            (0..=line.len()).any(|skip| line.get(skip..).is_some_and(|end| line_matches(rest, end)))
        }),
    }
}

/// A line of `...` stands for any lines.
fn lines_match(pattern: &[&str], lines: &[&str]) -> bool {
    match (pattern, lines) {
        ([], lines) => lines.is_empty(),
        ([gap, rest @ ..], _) if gap.trim() == "..." => {
            (0..=lines.len()).any(|skip| lines_match(rest, &lines[skip..]))
        }
        ([first, rest @ ..], [line, others @ ..]) => {
            line_matches(first.trim(), line.trim()) && lines_match(rest, others)
        }
        _ => false,
    }
}

#[test]
fn the_matcher_can_fail() {
    assert!(lines_match(&["a…c", "...", "z"], &["abbc", "x", "y", "z"]));
    assert!(!lines_match(&["a…c"], &["abd"]));
    assert!(!lines_match(&["a", "z"], &["a", "x", "z"]));
    assert!(!lines_match(&["a"], &["a", "b"]));
}

/// Runs the `console` blocks of a page in order, and compares output, then errors, with the page.
fn follow(page: &str) {
    let folder = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink(stacklet_path(), folder.path().join("stacklet")).unwrap();
    std::os::unix::fs::symlink(root().join("examples"), folder.path().join("examples")).unwrap();
    let path = format!(
        "{}:{}",
        folder.path().display(),
        std::env::var("PATH").unwrap()
    );

    let text = fs::read_to_string(root().join(page)).unwrap();
    let sessions = blocks(&text)
        .into_iter()
        .filter(|block| block.1 == "console");
    let lines: Vec<&str> = sessions.flat_map(|block| block.2).collect();
    assert!(!lines.is_empty());
    for step in lines.chunk_by(|_, next| !next.starts_with("$ ")) {
        let mut shell = Command::new("timeout");
        shell.args(["600", "sh", "-c", &step[0][2..]]);
        let outcome = Outcome::of(shell.current_dir(&folder).env("PATH", &path)).failed(0, &[]);
        let errors = outcome
            .stderr
            .lines()
            .filter(|line| !line.starts_with("stacklet: "));
        let shown: Vec<&str> = outcome.stdout.lines().chain(errors).collect();
        assert!(
            lines_match(&step[1..], &shown),
            "{page} says\n{}\nbut\n{outcome}",
            step.join("\n")
        );
    }
}

#[test]
fn the_readme_runs_as_shown() {
    follow("README.md");
}

#[test]
fn the_guide_runs_as_shown() {
    follow("docs/guide.md");
}

#[test]
fn the_tracing_page_runs_as_shown() {
    follow("docs/tracing.md");
}

#[test]
fn excerpts_are_in_their_files() {
    let mut excerpts = 0;
    for page in pages() {
        for (before, _, lines) in blocks(&fs::read_to_string(&page).unwrap()) {
            let Some(file) = before.strip_prefix("<!-- from ") else {
                continue;
            };
            let source = fs::read_to_string(root().join(file.trim_end_matches(" -->"))).unwrap();
            let source: Vec<&str> = source.lines().collect();
            let pattern = [&["..."], &lines[..], &["..."]].concat();
            assert!(
                lines_match(&pattern, &source),
                "{}: {lines:#?}",
                page.display()
            );
            excerpts += 1;
        }
    }
    assert!(excerpts >= 5);
}

fn has_heading(page: &Path, anchor: &str) -> bool {
    let slug = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase();
        words
            .replace(' ', "-")
            .replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
    };
    let text = fs::read_to_string(page).unwrap();
    text.lines()
        .any(|line| line.starts_with('#') && slug(line) == anchor)
}

#[test]
fn links_lead_somewhere_and_the_readme_has_one_to_each_page() {
    let readme = fs::read_to_string(root().join("README.md")).unwrap();
    for page in pages() {
        let text = fs::read_to_string(&page).unwrap();
        let prose = text
            .split("```")
            .step_by(2)
            .flat_map(|text| text.split('`').step_by(2));
        let targets = prose.flat_map(|text| text.split("](").skip(1));
        for target in targets.filter_map(|rest| Some(rest.split_once(')')?.0)) {
            let (file, anchor) = target.split_once('#').unwrap_or((target, ""));
            let file = if file.is_empty() {
                page.clone()
            } else {
                page.with_file_name(file)
            };
            let exists = file.exists() && (anchor.is_empty() || has_heading(&file, anchor));
            assert!(
                exists || target.starts_with("https://"),
                "{}: {target}",
                page.display()
            );
        }
        let name = page.strip_prefix(root()).unwrap().to_str().unwrap();
        assert!(
            name == "README.md" || readme.contains(&format!("({name})")),
            "{name}"
        );
    }
}

#[test]
fn every_option_of_run_is_documented() {
    let help = Outcome::of(stacklet().args(["run", "--help"]))
        .failed(0, &[])
        .stdout;
    let read = |page| fs::read_to_string(root().join(page)).unwrap();
    let manual = read("docs/command.md") + &read("docs/settings.md");
    let first_words = help
        .lines()
        .filter_map(|line| line.split_whitespace().next());
    let options: Vec<&str> = first_words.filter(|word| word.starts_with("--")).collect();
    assert!(options.len() > 20);
    for option in options {
        assert!(manual.contains(&format!("`{option}")), "{option}");
    }
}

#[test]
fn the_reading_order_names_files_and_their_lengths() {
    let page = fs::read_to_string(root().join("docs/architecture.md")).unwrap();
    let row = |line: &str| {
        let (file, rest) = line.strip_prefix("| `")?.split_once("` | ")?;
        Some((
            file.to_owned(),
            rest.split_once(" | ")?.0.parse::<usize>().ok()?,
        ))
    };
    let rows = Vec::from_iter(page.lines().filter_map(row));
    assert!(rows.len() > 30);
    for (file, said) in rows {
        let lines = fs::read_to_string(root().join(&file))
            .unwrap()
            .lines()
            .count();
        assert!(
            lines.abs_diff(said) <= 5 + said / 10,
            "{file} has {lines} lines"
        );
    }
}
