//! Builds the Rust in an image.
//!
//! | The program | Its modules of bitcode |
//! |---|---|
//! | `no_std` | one: the program with the kernel, and with libc if there is C |
//! | C alone | one: the kernel with libc, which all such programs share |
//! | `std` | two: the program with `std`, and the shared kernel with libc |

mod decoded;
mod overrides;
mod package;
mod root;
mod wrapper;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use stacklet_linker::Origin;

use super::Build;
use super::c::{Compiler, Flags};
use super::cargo::{Artifact, Job, Kind, Style, Workshop};
use super::inputs::{Inputs, Rust};
use super::progress::Progress;
use super::prune;
use super::swapped::Record;
use crate::cache::{digest, own_version};
use crate::{new, sdk};
use decoded::Mirror;
pub use package::Selection;
use package::Workspace;
use wrapper::Base;
pub use wrapper::crate_name;

const BITCODE_MAGIC: &[u8] = b"BC\xc0\xde";

/// What `std` asks for of glibc and of gcc's unwinder. Our libc stands in for them all.
const SYSTEM_LIBRARIES: [&str; 9] = [
    "-lc",
    "-ldl",
    "-lgcc",
    "-lgcc_eh",
    "-lgcc_s",
    "-lm",
    "-lpthread",
    "-lrt",
    "-lutil",
];

/// Returns the objects and archives to link.
pub(super) fn build(
    build: &Build<'_>,
    rust: Option<&Rust>,
    selection: &Selection,
    has_c: bool,
) -> Result<Vec<PathBuf>> {
    let libc = |base| {
        let root = build.sdk.join("libc/host/src/main.rs");
        Compiled::file(&build.sdk, &root, base, &Selection::default())?.objects(build, None)
    };
    let Some(rust) = rust else {
        selection.refuse_without_package()?;
        return libc(Base::Kernel);
    };
    let compiled = Compiled::program(&build.sdk, rust, selection, has_c)?;
    let has_std = compiled.style != Style::Bare;
    let test = selection.tests.as_ref().and_then(|it| it.chosen.as_ref());
    let mut objects = compiled.objects(build, test)?;
    if has_std {
        objects.extend(libc(Base::ForStd)?);
    }
    Ok(objects)
}

/// Compiles all the tests of a package or a file, and lists their programs.
pub fn test_programs(files: &[PathBuf], selection: &Selection) -> Result<Vec<Artifact>> {
    let rust = Inputs::sort(files)?.rust;
    let rust = rust.context("tests are in a Cargo package or a Rust file; name one")?;
    let mut programs = Compiled::program(&sdk::root()?, &rust, selection, false)?.programs;
    programs.retain(|program| program.is_test && program.kind != Kind::Macro);
    programs.sort();
    Ok(programs)
}

/// What cargo has built, in a workshop that is still ours.
struct Compiled {
    workshop: Workshop,
    /// The user's file or folder, for messages.
    name: PathBuf,
    style: Style,
    programs: Vec<Artifact>,
}

impl Compiled {
    fn program(sdk: &Path, rust: &Rust, selection: &Selection, has_c: bool) -> Result<Self> {
        let file = match rust {
            Rust::Package(folder) => return Self::package(sdk, folder, selection),
            Rust::File(file) => file,
        };
        selection.refuse_without_package()?;
        let base = match root::is_bare(file)? {
            true if selection.tests.is_some() => {
                bail!(
                    "{} has no `std`, which Rust's test harness needs",
                    file.display()
                )
            }
            true if has_c => Base::KernelAndLibc,
            true => Base::Kernel,
            false => Base::Std,
        };
        Self::file(sdk, file, base, selection)
    }

    /// Single files share one workshop, and so one build of the kernel.
    fn file(sdk: &Path, file: &Path, base: Base, selection: &Selection) -> Result<Self> {
        let workshop = enter(sdk)?;
        let style = match &selection.tests {
            Some(tests) => tests.style,
            None if base == Base::Std => Style::Std,
            None => Style::Bare,
        };
        let plan = |mirror: &mut Mirror| {
            mirror.add(file)?;
            let (name, manifest) = wrapper::wrap(sdk, &workshop, &mirror.path(file), base)?;
            let job = Job {
                manifest,
                style,
                is_test: selection.tests.is_some(),
                arguments: Vec::new(),
            };
            Ok((job, Some(name)))
        };
        let programs = run_cargo(&workshop, Path::new("/"), selection, plan)?;
        Ok(Self {
            workshop,
            name: file.into(),
            style,
            programs,
        })
    }

    fn package(sdk: &Path, folder: &Path, selection: &Selection) -> Result<Self> {
        // A member may take its dependencies from its workspace.
        for folder in folder.ancestors() {
            new::refresh(folder, sdk)?;
        }
        let workspace = Workspace::around(folder)?;
        if !is_repeat(selection) {
            overrides::report(folder);
        }
        // Cargo takes two packages of one name for the same, so workspaces never share a workshop.
        let workshop = enter(&workspace.root().join("Cargo.toml"))?;
        let job = workspace.job(selection)?;
        let plan = |mirror: &mut Mirror| {
            let manifest = mirror.path(&job.manifest);
            Ok((
                Job {
                    manifest,
                    ..job.clone()
                },
                None,
            ))
        };
        let programs = run_cargo(&workshop, workspace.root(), selection, plan)?;
        Ok(Self {
            workshop,
            name: folder.into(),
            style: job.style,
            programs,
        })
    }

    /// The objects and archives of the `test`, or else of the one program.
    fn objects(self, build: &Build<'_>, test: Option<&Artifact>) -> Result<Vec<PathBuf>> {
        let program = test.or(self.programs.first());
        let program = program.with_context(|| format!("{} is no program", self.name.display()))?;
        let listed = fs::read_to_string(&program.file).with_context(|| damaged(&self.workshop))?;

        // Take copies, so that another build may have the workshop while code is generated.
        let (mut objects, mut modules, mut library_flags) = (Vec::new(), Vec::new(), Vec::new());
        for (index, line) in listed.lines().enumerate() {
            if let Some(script) = line.strip_prefix("-T") {
                overrides::note(&format!("the linker script {script} (see --linker-script)"));
                continue;
            } else if line.starts_with('-') {
                if !SYSTEM_LIBRARIES.contains(&line) {
                    library_flags.push(shlex::try_quote(line)?);
                }
                continue;
            }
            let input = Path::new(line);
            let contents = fs::read(input).with_context(|| damaged(&self.workshop))?;
            let file_name = input.file_name().unwrap_or_default().to_string_lossy();
            let side = if self.style == Style::Bare {
                "rust"
            } else {
                "std"
            };
            let copy = build.scratch.join(format!("{side}-{index}-{file_name}"));
            if contents.starts_with(BITCODE_MAGIC) {
                let cached = input.with_file_name(digest((&contents, build.checks, own_version())));
                if fs::copy(&cached, &copy).is_err() {
                    modules.push((contents, copy.clone(), cached));
                }
            } else {
                fs::write(&copy, contents)?;
            }
            objects.push(copy);
        }
        drop(self.workshop);

        let mut progress = Progress::new();
        for (bitcode, object, cached) in modules {
            progress.step("generating code");
            build.compile_module(&bitcode, &self.name, Origin::Rust, &object)?;
            // A newer build may have removed the folder. Then there is nothing to keep this for.
            let _ = keep(&object, &cached);
        }
        objects.extend(Flags::parse(&library_flags)?.libraries(Compiler::Gcc)?);
        Ok(objects)
    }
}

/// Whether cargo has just built the same tests, so that all its remarks have been shown.
fn is_repeat(selection: &Selection) -> bool {
    selection
        .tests
        .as_ref()
        .is_some_and(|it| it.chosen.is_some())
}

fn enter(owner: &Path) -> Result<Workshop> {
    let builds = sdk::cache()?.join("builds");
    let workshop = Workshop::enter(builds.join(digest(owner)), &mut Progress::new())?;
    prune::old_workshops(&builds);
    prune::full_workshop(&workshop.folder);
    Ok(workshop)
}

/// Builds the job that `plan` makes, and again for each source that turns out to be in UTF-16. In a
/// shared workshop, `plan` also names the one package that is this program's own.
fn run_cargo(
    workshop: &Workshop,
    workspace: &Path,
    selection: &Selection,
    plan: impl Fn(&mut Mirror) -> Result<(Job, Option<String>)>,
) -> Result<Vec<Artifact>> {
    let mut mirror = Mirror::new(workshop.decoded());
    loop {
        let (job, own_package) = plan(&mut mirror)?;
        let record = Record::of(&job, &workshop.folder);
        if record.has_swapped_source() {
            let cleaned = workshop.clean(&job, own_package.as_deref());
            cleaned.context("cannot clear away the build of a source that has been replaced")?;
        }
        let log = workshop.build(&job, &mut Progress::new())?;
        if let Some(source) = &log.undecoded
            && mirror.add(&workspace.join(source))?
        {
            continue;
        }
        if !is_repeat(selection) {
            eprint!("{}", log.diagnostics);
        }
        let programs = log.programs()?;
        // The build is good without its record.
        let _ = record.update(&programs);
        return Ok(programs);
    }
}

fn damaged(workshop: &Workshop) -> String {
    format!("the cache is damaged; delete {}", workshop.folder.display())
}

/// Copies `object` so that no other command sees half of it.
fn keep(object: &Path, cached: &Path) -> Result<()> {
    let draft = tempfile::NamedTempFile::new_in(cached.with_file_name(""))?;
    fs::copy(object, &draft)?;
    draft.persist(cached)?;
    Ok(())
}
