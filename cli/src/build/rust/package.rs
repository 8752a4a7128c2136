//! Chooses what to build of a Cargo package, as `cargo run` and `cargo test` do.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use super::root;
use crate::build::cargo::{Artifact, Job, Style};
use crate::tools::Tool;

const HEADING: &str = "Cargo packages";

#[derive(clap::Args, Default)]
pub struct Selection {
    /// A member of the workspace
    #[arg(short, long, value_name = "NAME", help_heading = HEADING)]
    package: Option<String>,
    /// One of several programs
    #[arg(long, value_name = "NAME", help_heading = HEADING)]
    bin: Option<String>,
    /// An example
    #[arg(long, value_name = "NAME", conflicts_with = "bin", help_heading = HEADING)]
    example: Option<String>,
    /// Features to turn on, with commas between them
    #[arg(short = 'F', long, value_name = "NAMES", help_heading = HEADING)]
    features: Vec<String>,
    /// Turn on every feature
    #[arg(long, help_heading = HEADING)]
    all_features: bool,
    /// Leave the default features off
    #[arg(long, help_heading = HEADING)]
    no_default_features: bool,
    #[arg(skip)]
    pub(super) tests: Option<Tests>,
}

/// What `stacklet test` adds.
pub(super) struct Tests {
    targets: Vec<String>,
    workspace: bool,
    pub style: Style,
    /// The program to link, once all have been built.
    pub chosen: Option<Artifact>,
}

impl Selection {
    /// Selects tests in place of a program. `targets` are cargo's options for them.
    pub fn for_tests(&mut self, targets: Vec<String>, workspace: bool, release: bool) {
        self.tests = Some(Tests {
            targets,
            workspace,
            style: if release { Style::Std } else { Style::Test },
            chosen: None,
        });
    }

    /// Makes the next build link this one of the [test programs](super::test_programs).
    pub fn choose(&mut self, program: Artifact) {
        if let Some(tests) = &mut self.tests {
            tests.chosen = Some(program);
        }
    }

    /// The kind and name of the target that the user has named.
    pub fn target(&self) -> Option<(&'static str, &str)> {
        let bin = self.bin.as_deref().map(|name| ("bin", name));
        bin.or(self.example.as_deref().map(|name| ("example", name)))
    }

    fn features(&self) -> impl Iterator<Item = String> {
        let named = self.features.iter().map(|it| format!("--features={it}"));
        named
            .chain(self.all_features.then(|| "--all-features".into()))
            .chain((self.no_default_features).then(|| "--no-default-features".into()))
    }

    pub(super) fn refuse_without_package(&self) -> Result<()> {
        let names_tests = |tests: &Tests| tests.workspace || !tests.targets.is_empty();
        ensure!(
            self.package.is_none()
                && self.target().is_none()
                && self.features().next().is_none()
                && !self.tests.as_ref().is_some_and(names_tests),
            "options such as --bin and --features are for a Cargo package; name its folder"
        );
        Ok(())
    }
}

/// What `cargo metadata` says of the workspace around a package.
pub struct Workspace {
    manifest: PathBuf,
    metadata: Value,
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn has_kernel(package: &Value) -> bool {
    let is_kernel = |name| matches!(name, "stacklet" | "stacklet-kernel" | "stacklet-libc");
    list(&package["dependencies"]).any(|it| is_kernel(text(&it["name"])) && it["kind"].is_null())
}

impl Workspace {
    pub fn around(folder: &Path) -> Result<Self> {
        let manifest = folder.join("Cargo.toml");
        let output = Command::new(Tool::Cargo.find()?)
            .args([
                "metadata",
                "--format-version=1",
                "--no-deps",
                "--color=never",
            ])
            .arg("--manifest-path")
            .arg(&manifest)
            .stdin(Stdio::null())
            .output()
            .context("cannot run cargo")?;
        ensure!(
            output.status.success(),
            "the Rust program does not compile\n{}",
            String::from_utf8_lossy(&output.stderr).trim_end()
        );
        let metadata = serde_json::from_slice(&output.stdout)?;
        Ok(Self { manifest, metadata })
    }

    pub fn root(&self) -> &Path {
        Path::new(text(&self.metadata["workspace_root"]))
    }

    /// Cargo's default members are the package itself, unless it is the workspace's root.
    fn packages(&self, selection: &Selection) -> Result<Vec<&Value>> {
        let all = || list(&self.metadata["packages"]);
        let is_chosen = |package: &&Value| match &selection.package {
            Some(name) => package["name"] == **name,
            None if selection.tests.as_ref().is_some_and(|it| it.workspace) => true,
            None => {
                list(&self.metadata["workspace_default_members"]).any(|id| *id == package["id"])
            }
        };
        let chosen: Vec<_> = all().filter(is_chosen).collect();
        let names: Vec<_> = all().map(|package| text(&package["name"])).collect();
        ensure!(
            !chosen.is_empty(),
            "the workspace has no such package; give --package one of these: {}",
            names.join(", ")
        );
        Ok(chosen)
    }

    pub fn job(&self, selection: &Selection) -> Result<Job> {
        let packages = self.packages(selection)?;
        let mut arguments: Vec<String> = selection.features().collect();
        // A name is passed on only if it was given. It would be ambiguous in a package whose own
        // dev-dependencies use its released version.
        arguments.extend(selection.package.iter().map(|it| format!("--package={it}")));
        let Some(tests) = &selection.tests else {
            let (package, target) = self.program(&packages, selection)?;
            let is_bare =
                has_kernel(package) || root::is_bare(Path::new(text(&target["src_path"])))?;
            arguments.push(format!(
                "--{}={}",
                text(&target["kind"][0]),
                text(&target["name"])
            ));
            return Ok(Job {
                manifest: self.manifest.clone(),
                style: if is_bare { Style::Bare } else { Style::Std },
                is_test: false,
                arguments,
            });
        };
        for package in packages {
            let name = text(&package["name"]);
            ensure!(
                !has_kernel(package),
                "{name} depends on the kernel, and Rust's test harness on `std`, which cannot be in \
                 one program; test a library that does without `stacklet-kernel`"
            );
        }
        let named = selection
            .target()
            .map(|(kind, name)| format!("--{kind}={name}"));
        let targets: Vec<_> = tests.targets.iter().cloned().chain(named).collect();
        arguments.extend(targets.is_empty().then(|| "--tests".into()));
        arguments.extend(targets);
        arguments.extend(tests.workspace.then(|| "--workspace".into()));
        Ok(Job {
            manifest: self.manifest.clone(),
            style: tests.style,
            is_test: true,
            arguments,
        })
    }

    /// The one target to run, and its package.
    fn program<'a>(
        &self,
        packages: &[&'a Value],
        selection: &Selection,
    ) -> Result<(&'a Value, &'a Value)> {
        let of_kind = |kind: &str| -> Vec<(&Value, &Value)> {
            let targets = packages
                .iter()
                .flat_map(|&it| list(&it["targets"]).map(move |target| (it, target)));
            targets
                .filter(|(_, target)| target["kind"][0] == kind)
                .collect()
        };
        let mut found = of_kind(selection.target().map_or("bin", |(kind, _)| kind));
        if let Some((_, name)) = selection.target() {
            found.retain(|(_, target)| target["name"] == name);
        } else if found
            .iter()
            .any(|(package, _)| package["default_run"].is_string())
        {
            found.retain(|(package, target)| package["default_run"] == target["name"]);
        } else if found.len() > 1 && selection.features().next().is_none() {
            // A program that needs features of its own is not built unasked.
            found.retain(|(_, target)| list(&target["required-features"]).next().is_none());
        }
        if let [program] = found[..] {
            return Ok(program);
        }

        let problem = match (selection.target(), found.len()) {
            (Some((kind, name)), 0) => format!("has no {kind} named {name}"),
            (_, 0) => "has no program to run".to_owned(),
            (_, count) => format!("has {count} programs"),
        };
        let mut choices = Vec::new();
        for kind in ["bin", "example"] {
            for (package, target) in of_kind(kind) {
                let member =
                    (packages.len() > 1).then(|| format!("-p {} ", text(&package["name"])));
                choices.push(format!(
                    "{}--{kind} {}",
                    member.unwrap_or_default(),
                    text(&target["name"])
                ));
            }
        }
        let remedy = match choices.is_empty() {
            true => "`stacklet test` runs a library's tests".to_owned(),
            false => format!("choose one: {}", choices.join(", ")),
        };
        let folder = self.manifest.parent().unwrap_or(&self.manifest);
        bail!("{} {problem}; {remedy}", folder.display())
    }
}
