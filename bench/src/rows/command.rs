//! How long the command takes.

use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use super::both_sizes;
use crate::lab::{Lab, root, time};
use crate::report::{Section, Table};
use crate::sample::interleave;

/// An image whose C has so many `functions`, each with a frame, a branch and two calls.
fn generated(lab: &Lab, functions: u64) -> Result<PathBuf> {
    let mut code = String::from("int f0(int x) { return x; }\n");
    for n in 1..functions {
        let (a, b) = (n - 1, n / 2);
        code += &format!(
            "int f{n}(int x) {{ int a[8] = {{x}}; return x ? f{a}(a[x & 7]) : f{b}(x); }}\n"
        );
    }
    code += &format!(
        "int main(int n, char **v) {{ return f{}(n); }}\n",
        functions - 1
    );
    let source = lab.scratch(&format!("{functions}.c"));
    std::fs::write(&source, code)?;
    lab.image(&source, "--cflags=-O0")
}

pub fn times(lab: &Lab) -> Result<Section> {
    let example = |name| root().join("examples").join(name);
    let [few, many] = both_sizes(1000, |functions| generated(lab, functions))?;
    let (edited, hello) = (
        lab.scratch("edited.rs"),
        std::fs::read_to_string(example("hello.rs"))?,
    );
    let mut edits = 0;
    let mut edit_and_time = |command: &mut Command| {
        edits += 1;
        std::fs::write(&edited, hello.replace("Hello", &format!("Hello {edits}")))?;
        time(command)
    };
    let runs = [
        ("`stacklet run examples/hello.c`", "run", example("hello.c")),
        (
            "`stacklet run examples/hello.rs`",
            "run",
            example("hello.rs"),
        ),
        (
            "`stacklet check` of `examples/json`",
            "check",
            lab.image(&example("json"), "")?,
        ),
        (
            "`stacklet check` of 1,000 functions and the kernel",
            "check",
            few,
        ),
        (
            "`stacklet check` of 10,000 functions and the kernel",
            "check",
            many,
        ),
        (
            "`stacklet run` of `hello.rs`, just edited",
            "run",
            edited.clone(),
        ),
    ];
    let mut commands = runs.each_ref().map(|(_, subcommand, file)| {
        let mut command = lab.stacklet(subcommand);
        command.arg(file);
        command
    });
    for command in &mut commands {
        edit_and_time(command)?;
    }
    let samples = interleave(commands, edit_and_time)?;

    let mut table = Table::new(&["Command", "Milliseconds"]);
    for ((name, ..), samples) in runs.iter().zip(&samples) {
        table.add(name, [samples["seconds"].per(1e-3).to_string()]);
    }
    Ok(Section {
        title: "The command",
        method: "Wall time from command to exit, with a warm cache. Only what has changed is compiled.\n\
            `stacklet check` is the proof alone.",
        tables: vec![table],
        causes: "",
        plot: None,
    })
}
