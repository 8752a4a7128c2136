//! `stacklet-ld`: the linker for a kernel that is not ours. The link itself is in `linker/src/ld/`.

use std::cell::OnceCell;
use std::ffi::OsString;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::{env, fs, io};

use anyhow::{Context, Result, ensure};
use stacklet_linker::{Linked, Rustc, Supplies, compile_library, link_kernel};

use crate::tools::{Tool, ask};
use crate::{FAILED, cache, sdk};

const HELP: &str = "\
A linker that gives a kernel split stacks: it adds the checks, links, repairs and proves.
Name it in Cargo's `linker =` or in make's `LD`. docs/porting.md is the manual.

Usage: stacklet-ld [OPTIONS] LD_ARGUMENTS...
       stacklet-ld --cflags [CC]    print the flags to compile C with; CC is gcc unless given
       stacklet-ld --crate          print the folder of the crate stacklet-port

Options, among ld's own. NAME is a symbol, or a Rust path as a refusal prints it:
  --stacklet-unchecked=NAME     this function must have no check; or this object or archive has none
  --stacklet-handler=NAME       an interrupt or a system call enters here, on whatever stack it finds
  --stacklet-entry=NAME@BYTES   the same, on a stack of its own with so many bytes
  --stacklet-entry=NAME         this is start-up code or data, and no thread calls it
  --stacklet-stress             split at every call, onto a poisoned segment
  --stacklet-keep-checks        let no call skip a check that its caller's covers
  --stacklet-linker=PATH        the real linker; by default lld for Cargo, and ld for make

Exit status: 0, or 125 if the link fails or the image cannot be proved.
";

/// What either compiler needs. Every function must start with its check.
const CFLAGS: &str = "-fsplit-stack -fcf-protection=none";
/// Otherwise gcc pushes arguments that its checks do not count, and keeps values in the registers that a
/// split loses. And segments have no guard page for probes to find.
const GCC_FLAGS: &str = "-maccumulate-outgoing-args -fno-ipa-ra -fno-stack-clash-protection";
/// LLVM makes no check for a variadic function, nor for a target without a system. We do, from bitcode.
const CLANG_FLAGS: &str = "-flto";

/// Runs `stacklet-ld` with the process's arguments.
pub fn main() -> ExitCode {
    run(env::args_os().skip(1).collect()).unwrap_or_else(|error| {
        eprintln!("stacklet-ld: {error:#}");
        ExitCode::from(FAILED)
    })
}

fn run(arguments: Vec<OsString>) -> Result<ExitCode> {
    let answer = match arguments.first().and_then(|first| first.to_str()) {
        _ if arguments.is_empty() => HELP.to_owned(),
        Some("--help") => HELP.to_owned(),
        Some("--cflags") => cflags(&arguments[1..])?,
        Some("--crate") => format!("{}\n", sdk::root()?.join("port").display()),
        _ => return link(arguments),
    };
    // A reader such as `head` may have seen enough.
    let _ = io::stdout().write_all(answer.as_bytes());
    Ok(ExitCode::SUCCESS)
}

/// `compiler` is a command, such as `ccache gcc`.
fn cflags(compiler: &[OsString]) -> Result<String> {
    let mut own = GCC_FLAGS;
    if let Some((program, rest)) = compiler.split_first() {
        let rest = rest.iter().filter_map(|it| it.to_str());
        let question = Vec::from_iter(rest.chain(["--version"]));
        if ask(program.as_ref(), &question)?.contains("clang") {
            own = CLANG_FLAGS;
        }
    }
    let include = sdk::root()?.join("port/include");
    let include = shlex::try_quote(
        include
            .to_str()
            .context("the header's folder has a name that is not UTF-8")?,
    )?;
    Ok(format!("{CFLAGS} {own} -I{include}\n"))
}

fn link(arguments: Vec<OsString>) -> Result<ExitCode> {
    let scratch = tempfile::tempdir().context("cannot make a temporary folder")?;
    match link_kernel(arguments, &Tools::default(), scratch.path())? {
        Linked::Proved { output, remarks } => {
            let _ = io::stdout().write_all(&output.stdout);
            let _ = io::stderr().write_all(&output.stderr);
            remarks
                .iter()
                .for_each(|it| eprintln!("stacklet-ld: note: {it}"));
            Ok(ExitCode::SUCCESS)
        }
        Linked::PassedOn { status, is_program } => {
            if is_program && status.success() {
                eprintln!(
                    "stacklet-ld: note: linked without split stacks, as no object has checks. \
                     For a kernel, add `CFLAGS += $(shell stacklet-ld --cflags $(CC))`."
                );
            }
            Ok(ExitCode::from(
                status.code().map_or(FAILED, |code| code as u8),
            ))
        }
    }
}

#[derive(Default)]
struct Tools {
    rustc: OnceCell<Rustc>,
}

impl Supplies for Tools {
    fn rustc(&self) -> Result<&Rustc> {
        if let Some(rustc) = self.rustc.get() {
            return Ok(rustc);
        }
        // The rustc that has called us made the bitcode, whichever one is on PATH.
        let parent = fs::read_link(format!("/proc/{}/exe", std::os::unix::process::parent_id()));
        let parent = parent.ok().filter(|path| path.ends_with("rustc"));
        let named = parent.or_else(|| env::var_os("RUSTC").map(PathBuf::from));
        let rustc = Rustc::ask(&named.map_or_else(|| Tool::Rustc.find(), Ok)?)?;
        Ok(self.rustc.get_or_init(|| rustc))
    }

    fn c_library(&self, saves_vectors: bool) -> Result<PathBuf> {
        let (root, rustc) = (sdk::root()?, self.rustc()?);
        let mut sources = Vec::new();
        for folder in ["runtime/src", "port/src"] {
            read_all(&root.join(folder), &mut sources)?;
        }
        let version = cache::digest((cache::own_version(), &rustc.identity, sources));
        let folder = cache::version_folder("port", &version)?;
        let library = folder.join(if saves_vectors {
            "with-vectors.o"
        } else {
            "plain.o"
        });
        if !library.exists() {
            eprintln!("stacklet-ld: building the library for C, once");
            let drafts = tempfile::tempdir_in(&folder)?;
            let bitcode = library_bitcode(rustc, &root, saves_vectors, drafts.path())?;
            let draft = drafts.path().join("library.o");
            fs::write(&draft, compile_library(rustc, &bitcode)?)?;
            fs::rename(draft, &library)?;
        }
        Ok(library)
    }
}

fn read_all(path: &Path, files: &mut Vec<Vec<u8>>) -> io::Result<()> {
    if path.is_file() {
        files.push(fs::read(path)?);
        return Ok(());
    }
    let entries = fs::read_dir(path)?.map(|entry| Ok(entry?.path()));
    let mut entries = entries.collect::<io::Result<Vec<_>>>()?;
    entries.sort();
    entries.iter().try_for_each(|entry| read_all(entry, files))
}

/// Compiles the runtime and `port/` into one module. Neither has a dependency, so Cargo is not asked,
/// and the kernel's own Cargo settings have no say.
fn library_bitcode(
    rustc: &Rustc,
    root: &Path,
    saves_vectors: bool,
    folder: &Path,
) -> Result<Vec<u8>> {
    let compile = |name: &str, sources: &str, flags: &[&str]| {
        let mut command = Command::new(&rustc.path);
        command.args([
            "--edition=2024",
            "--cap-lints=allow",
            "-O",
            "-Cpanic=abort",
            "-Ccodegen-units=1",
        ]);
        // Calls are then direct, and a kernel gets no GOT that its script may have no place for.
        command.args(["-Crelocation-model=pie", "-Crelro-level=off"]);
        command
            .args(["--crate-name", name])
            .args(flags)
            .arg("--out-dir")
            .arg(folder)
            .arg("-L")
            .arg(folder);
        let output = command
            .arg(root.join(sources))
            .output()
            .context("cannot run rustc")?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(
            output.status.success(),
            "cannot build the library for C:\n{complaint}"
        );
        Ok(())
    };
    let vectors = (!saves_vectors).then_some("--cfg=feature=\"no-vectors\"");
    compile(
        "stacklet",
        "runtime/src/lib.rs",
        &[&["--crate-type=rlib"], vectors.as_slice()].concat(),
    )?;
    // With `linker-plugin-lto`, the object is bitcode. Without `link`, it lacks the other crates.
    let whole = [
        "--crate-type=staticlib",
        "-Clto=fat",
        "-Clinker-plugin-lto",
        "--emit=link,obj",
        "--extern=stacklet",
        "--cfg=feature=\"c-library\"",
    ];
    compile("stacklet_port", "port/src/lib.rs", &whole)?;
    Ok(fs::read(folder.join("stacklet_port.o"))?)
}
