//! Reads a link's files, and turns them into objects that the real linker can take.

mod settings;

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use object::read::archive::ArchiveFile;

use super::Supplies;
use super::arguments::{Arguments, Word};
use super::linker::Linker;
use super::survey::{Language, Survey};
use crate::llvm::{Origin, Port, compile_for_port};
use crate::notes::Notes;

/// An object, alone or in an archive.
struct Member {
    name: String,
    bytes: Vec<u8>,
    survey: Survey,
}

struct Input {
    path: PathBuf,
    /// The whole file, if it is an archive.
    archive: Option<Vec<u8>>,
    members: Vec<Member>,
}

/// By their place among the arguments' words.
pub struct Inputs(BTreeMap<usize, Input>);

/// A link with no bitcode left.
pub struct Prepared {
    /// The linker's arguments. They name `with_room`, which is yet to be made.
    pub words: Vec<OsString>,
    /// The object that has the runtime, unless the library for C is to bring it.
    pub runtime: Option<PathBuf>,
    pub with_room: PathBuf,
    /// The values of `--stacklet-unchecked` that have turned out to be files.
    pub unchecked_files: BTreeSet<String>,
}

impl Inputs {
    /// What cannot be read is left for the linker to complain of.
    pub fn read(arguments: &Arguments) -> Result<Self> {
        let mut inputs = BTreeMap::new();
        for (index, word) in arguments.words.iter().enumerate() {
            let path = match word {
                Word::File(path) => Some(path.clone()),
                Word::Library(name) => find_library(name, &arguments.library_folders),
                _ => None,
            };
            let file = path
                .filter(|path| path.is_file())
                .and_then(|path| Some((fs::read(&path).ok()?, path)));
            if let Some((bytes, path)) = file {
                let input = Input::read(&path, bytes)
                    .with_context(|| format!("cannot read {}", path.display()))?;
                inputs.extend((!input.members.is_empty()).then_some((index, input)));
            }
        }
        Ok(Self(inputs))
    }

    fn any(&self, holds: impl Fn(&Survey) -> bool) -> bool {
        (self.0.values().flat_map(|input| &input.members)).any(|member| holds(&member.survey))
    }

    pub fn have_bitcode(&self) -> bool {
        self.any(|it| it.is_bitcode)
    }

    pub fn have_compiled_code(&self) -> bool {
        self.any(|it| it.language != Language::Assembly)
    }

    /// Whether rustc itself has asked for this link. A Makefile would give it Rust in an archive.
    pub fn are_from_rustc(&self) -> bool {
        self.0
            .values()
            .any(|it| it.path.extension() == Some("rlib".as_ref()))
    }

    /// A Makefile uses its `LD` for boot sectors and user programs too.
    pub fn concern_us(&self) -> bool {
        self.are_from_rustc() || self.any(|it| it.is_bitcode || it.has_checks || it.names_stacklet)
    }

    pub fn prepare(
        mut self,
        arguments: &Arguments,
        linker: &Linker,
        supplies: &dyn Supplies,
        scratch: &Path,
    ) -> Result<Prepared> {
        self.require_rust_settings()?;
        let unchecked = &arguments.kernel.unchecked;
        let mut changed = BTreeSet::new();
        for (index, input) in &mut self.0 {
            for member in input.members.iter_mut().filter(|it| it.survey.is_bitcode) {
                member.compile(supplies, unchecked)?;
                changed.insert(*index);
            }
        }
        let unchecked_files = self.require_c_settings(unchecked)?;
        self.require_runtime()?;

        // GNU ld ignores the notes, and there a script can name an object only if it is not a copy.
        if !linker.is_gnu_ld()? {
            for (index, input) in &mut self.0 {
                for member in &mut input.members {
                    if Notes::read(&member.bytes)?.hide_split_stack(&mut member.bytes) {
                        changed.insert(*index);
                    }
                }
            }
        }

        let with_room = scratch.join("stacklet.o");
        let mut prepared = Prepared {
            words: Vec::new(),
            runtime: None,
            with_room,
            unchecked_files,
        };
        let allows_text_relocations = self.any(|it| it.has_read_only_pointer);
        let last = self.0.keys().next_back().copied();
        for (index, word) in arguments.words.iter().enumerate() {
            match (self.0.remove(&index), word) {
                (Some(input), _) => {
                    let folder = scratch.join(index.to_string());
                    fs::create_dir(&folder)?;
                    input.prepare(changed.contains(&index), &folder, &mut prepared)?;
                }
                (None, Word::Strip(flag)) if flag == "-s" || flag == "--strip-all" => {
                    prepared.words.push("--strip-debug".into())
                }
                (None, Word::Strip(_)) => {}
                (None, word) => prepared.words.push(word.original()),
            }
            if Some(index) == last && prepared.runtime.is_none() {
                // Not first, as a script may count on the first object to start the image. The
                // hooks may be in an archive that the linker has passed by then.
                prepared.words.push(prepared.with_room.clone().into());
                let hooks = ["allocate", "release", "overflowed"];
                prepared
                    .words
                    .extend(hooks.map(|it| format!("--undefined=stacklet_{it}").into()));
            }
        }
        if allows_text_relocations {
            prepared.words.extend(["-z".into(), "notext".into()]);
        }
        Ok(prepared)
    }
}

impl Input {
    fn read(path: &Path, bytes: Vec<u8>) -> Result<Self> {
        let mut input = Self {
            path: path.to_owned(),
            archive: None,
            members: Vec::new(),
        };
        let mut add = |name: String, bytes: Vec<u8>| {
            let member = Survey::of(&bytes).map(|survey| Member {
                name,
                bytes,
                survey,
            });
            input.members.extend(member);
        };
        let Ok(archive) = ArchiveFile::parse(&*bytes) else {
            add(path.display().to_string(), bytes);
            return Ok(input);
        };
        for member in archive.members() {
            let member = member?;
            let name = OsStr::from_bytes(member.name());
            add(
                name.display().to_string(),
                match member.is_thin() {
                    true => fs::read(path.with_file_name("").join(name))?,
                    false => member.data(&*bytes)?.to_vec(),
                },
            );
        }
        input.archive = Some(bytes);
        Ok(input)
    }

    /// Adds the words that stand for this file. A copy keeps its name, which a script may match.
    fn prepare(
        mut self,
        mut is_changed: bool,
        folder: &Path,
        prepared: &mut Prepared,
    ) -> Result<()> {
        if let Some(index) = self.members.iter().position(|it| it.survey.defines_runtime) {
            let runtime = folder.join("runtime.o");
            fs::write(&runtime, self.members.remove(index).bytes)?;
            prepared.runtime = Some(runtime);
            prepared.words.push(prepared.with_room.clone().into());
            is_changed = true;
        }
        if !is_changed {
            prepared.words.push(self.path.into());
            return Ok(());
        }
        let whole = self
            .path
            .components()
            .filter(|it| matches!(it, std::path::Component::Normal(_)));
        let copy = folder.join(PathBuf::from_iter(whole));
        fs::create_dir_all(copy.parent().unwrap_or(folder))?;
        match &self.members[..] {
            [] => return Ok(()),
            [only] if self.archive.is_none() => fs::write(&copy, &only.bytes)?,
            members => write_archive(&copy, members, folder)?,
        }
        prepared.words.push(copy.into());
        Ok(())
    }
}

impl Member {
    fn compile(&mut self, supplies: &dyn Supplies, unchecked: &[String]) -> Result<()> {
        let origin = match self.survey.language {
            Language::Rust => Origin::Rust,
            _ => Origin::Clang,
        };
        let port = Port {
            unchecked,
            soft_float: false,
        };
        let object = compile_for_port(supplies.rustc()?, &self.bytes, &self.name, origin, port);
        self.bytes = object.with_context(|| format!("cannot compile {}", self.name))?;
        self.survey = Survey::of(&self.bytes).context("LLVM has made no object")?;
        Ok(())
    }
}

fn write_archive(path: &Path, members: &[Member], folder: &Path) -> Result<()> {
    let mut ar = Command::new("ar");
    ar.arg("qcs").arg(path);
    for (index, member) in members.iter().enumerate() {
        // Two members may have one name.
        let folder = folder.join(format!("member-{index}"));
        fs::create_dir(&folder)?;
        let file = folder.join(
            Path::new(&member.name)
                .file_name()
                .unwrap_or("member".as_ref()),
        );
        fs::write(&file, &member.bytes)?;
        ar.arg(file);
    }
    let output = ar.output().context("cannot run `ar`; install binutils")?;
    ensure!(
        output.status.success(),
        "`ar` failed: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(())
}

fn find_library(name: &OsStr, folders: &[PathBuf]) -> Option<PathBuf> {
    let file = match name.as_bytes().strip_prefix(b":") {
        Some(exact) => OsStr::from_bytes(exact).to_owned(),
        None => OsString::from_iter(["lib".as_ref(), name, ".a".as_ref()]),
    };
    folders
        .iter()
        .map(|folder| folder.join(&file))
        .find(|path| path.is_file())
}
