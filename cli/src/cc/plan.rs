//! What `gcc -###` says that it would do. gcc knows best how to read its arguments.

use anyhow::{Context, Result};
use std::ffi::OsString;
use std::path::Path;
use std::process::{Command, Stdio};

pub struct Plan {
    /// Each program that gcc would run, with its arguments.
    commands: Vec<Vec<String>>,
    /// The flags in their usual spelling, with response files read. Of a flag and its opposite only
    /// the later is left.
    options: Vec<String>,
}

impl Plan {
    pub fn of(gcc: &Path, args: &[OsString]) -> Result<Self> {
        let mut command = Command::new(gcc);
        command.arg("-###").args(args).stdin(Stdio::null());
        let output = command.output().context("cannot run gcc")?;
        Ok(Self::parse(&String::from_utf8_lossy(&output.stderr)))
    }

    fn parse(text: &str) -> Self {
        let (mut commands, mut options) = (Vec::new(), None);
        let mut lines = text.lines();
        while let Some(line) = lines.next() {
            if let Some(rest) = line.strip_prefix("COLLECT_GCC_OPTIONS=") {
                let words = words(rest, &mut lines);
                options.get_or_insert(words);
            } else if line.starts_with(' ') && options.is_some() {
                commands.push(words(line, &mut lines));
            }
        }
        let options = options.unwrap_or_default();
        Self { commands, options }
    }

    pub fn is_empty(&self) -> bool {
        self.commands.is_empty()
    }

    /// The command for one of gcc's own programs, without any `-wrapper` in front.
    fn command(&self, name: &str) -> Option<&[String]> {
        self.commands.iter().find_map(|words| {
            let is_it = |word: &String| word.starts_with('/') && Path::new(word).ends_with(name);
            Some(&words[words.iter().position(is_it)?..])
        })
    }

    pub fn program(&self, name: &str) -> Option<&Path> {
        self.command(name).map(|words| Path::new(&words[0]))
    }

    pub fn options(&self) -> &[String] {
        &self.options
    }

    pub fn has(&self, flag: &str) -> bool {
        self.options.iter().any(|option| option == flag)
    }

    /// Whether it makes code from a source.
    pub fn compiles(&self) -> bool {
        let has_source = ["cc1", "cc1plus"]
            .iter()
            .any(|it| self.command(it).is_some());
        has_source && !["-E", "-M", "-MM"].iter().any(|flag| self.has(flag))
    }

    pub fn tells_linker(&self, flags: &[&str]) -> bool {
        let mut words = self.command("collect2").into_iter().flatten();
        words.any(|word| flags.contains(&word.as_str()))
    }

    /// Whether it makes a program or a shared library.
    pub fn links(&self) -> bool {
        self.command("collect2").is_some() && !self.tells_linker(&["-r", "--relocatable"])
    }

    pub fn is_shared(&self) -> bool {
        self.tells_linker(&["-shared", "--shared"])
    }

    pub fn is_static(&self) -> bool {
        self.has("-static") || self.has("-static-pie")
    }

    /// The flag that turns link-time optimisation on.
    pub fn lto(&self) -> Option<&str> {
        let mut options = self.options.iter().map(String::as_str);
        let last =
            options.rfind(|it| ["-flto", "-fno-lto"].contains(it) || it.starts_with("-flto="));
        last.filter(|&it| it != "-fno-lto")
    }

    pub fn sanitizes(&self, name: &str) -> bool {
        let mut verdicts = self.options.iter().filter_map(|option| {
            let (flag, list) = option.split_once('=')?;
            let is_named = list.split(',').any(|it| it == name || it == "all");
            (is_named && ["-fsanitize", "-fno-sanitize"].contains(&flag))
                .then(|| flag == "-fsanitize")
        });
        verdicts.next_back().unwrap_or(false)
    }
}

/// Splits a line as a shell would. A quoted word may go on in the lines that follow.
fn words<'a>(first: &str, rest: &mut impl Iterator<Item = &'a str>) -> Vec<String> {
    let mut text = first.to_owned();
    loop {
        if let Some(words) = shlex::split(&text) {
            return words;
        }
        let Some(line) = rest.next() else {
            return Vec::new();
        };
        text = format!("{text}\n{line}");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plan(args: &[&str]) -> Plan {
        let args = args.iter().chain(&["-xc", "/dev/null"]).map(OsString::from);
        Plan::of(Path::new("gcc"), &args.collect::<Vec<_>>()).unwrap()
    }

    #[test]
    fn the_text_of_a_macro_is_no_flag() {
        let plan = plan(&["-DA=it's -static \"\n -shared", "-c"]);
        assert!(plan.compiles() && !plan.links() && !plan.is_static());
        assert!(plan.has("A=it's -static \"\n -shared"));
    }

    #[test]
    fn the_last_word_on_a_sanitizer_holds() {
        let both = "-fsanitize=undefined,address";
        assert!(plan(&["-fno-sanitize=all", both]).sanitizes("address"));
        assert!(!plan(&[both, "-fno-sanitize=address"]).sanitizes("address"));
        assert!(!plan(&[both]).sanitizes("thread"));
    }
}
