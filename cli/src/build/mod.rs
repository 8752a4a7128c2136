//! From a user's files to an image: `stacklet build`, and the first half of `stacklet run`.

mod c;
mod cargo;
mod image;
mod inputs;
mod objects;
mod progress;
mod prune;
mod rust;
mod swapped;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::ValueEnum;
use stacklet_linker::{CompileOptions, LinkOptions, Origin, Toolchain};
use tempfile::TempDir;

use crate::disk::{self, Firmware};
use crate::run::Cpu;
use crate::{cache, output, sdk, tools};
pub use image::{UNCHECKED_STACK, is_unchecked};
use inputs::Inputs;
pub use rust::{crate_name, test_programs};

/// What to build, and how.
#[derive(clap::Args)]
pub struct Program {
    /// .rs, .c, .s, .ll, .o and .a files, a Cargo package's folder, or a built image [default: the tour]
    #[arg(value_name = "PROGRAM")]
    pub files: Vec<PathBuf>,
    /// The C compiler
    #[arg(long, value_enum, default_value_t = c::Compiler::Gcc)]
    cc: c::Compiler,
    /// Flags for the C compiler, split as a shell would. -l and -L find static libraries
    #[arg(
        long,
        value_name = "FLAGS",
        default_value = "-O2",
        allow_hyphen_values = true
    )]
    cflags: Vec<String>,
    /// How the kernel is started
    #[arg(long, value_enum, default_value_t = Boot::Direct)]
    pub boot: Boot,
    /// Split at every checked call, onto a poisoned segment that fits exactly
    #[arg(long)]
    pub stress: bool,
    /// Let no call skip its callee's check, which would also skip a debugger's breakpoint
    #[arg(long)]
    pub keep_checks: bool,
    /// Leave out all checks and the proof, to measure their cost. Stacks are then fixed and unguarded
    #[arg(long, conflicts_with = "stress")]
    pub no_checks: bool,
    /// A linker script in place of Stacklet's, for a kernel of your own
    #[arg(long, value_name = "FILE")]
    linker_script: Option<PathBuf>,
    #[command(flatten)]
    pub package: rust::Selection,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Boot {
    Direct,
    Bios,
    Uefi,
}

impl Boot {
    pub fn firmware(self) -> Option<Firmware> {
        match self {
            Self::Direct => None,
            Self::Bios => Some(Firmware::Bios),
            Self::Uefi => Some(Firmware::Uefi),
        }
    }
}

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    program: Program,
    /// The file to write: an ELF image, or a disk image with --boot bios or uefi
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let Program {
        files,
        linker_script,
        ..
    } = &args.program;
    output::check(&args.output, files.iter().chain(linker_script))?;
    let scratch = scratch_folder()?;
    let image = build(&args.program, Cpu::default(), scratch.path())?;
    let file = write_bootable(&image, args.program.boot, scratch.path())?;
    output::write(&args.output, fs::read(file)?)?;
    Ok(ExitCode::SUCCESS)
}

/// A folder for one command's intermediate files.
pub fn scratch_folder() -> Result<TempDir> {
    TempDir::with_prefix("stacklet-").context("cannot create a temporary folder; check TMPDIR")
}

/// The name of the ELF image in the scratch folder.
pub const IMAGE: &str = "image.elf";

/// Writes what QEMU or a machine boots into `scratch`, and returns its path.
pub fn write_bootable(image: &[u8], boot: Boot, scratch: &Path) -> Result<PathBuf> {
    let elf = scratch.join(IMAGE);
    output::write(&elf, image)?;
    let Some(firmware) = boot.firmware() else {
        return Ok(elf);
    };
    let disk = scratch.join("disk.img");
    disk::make_image(&elf, firmware, &disk)?;
    Ok(disk)
}

/// What every step of one build needs.
struct Build<'a> {
    sdk: PathBuf,
    scratch: &'a Path,
    toolchain: Toolchain,
    checks: bool,
}

/// Returns the program's ELF image, repaired and proven.
pub fn build(program: &Program, cpu: Cpu, scratch: &Path) -> Result<Vec<u8>> {
    let sdk = sdk::root()?;
    let tour = [sdk.join("examples/tour.rs")];
    let inputs = Inputs::sort(if program.files.is_empty() {
        &tour
    } else {
        &program.files
    })?;
    if let Some(image) = inputs.image {
        return Ok(image);
    }
    let script = match &program.linker_script {
        Some(script) => script
            .canonicalize()
            .with_context(|| format!("cannot open {}", script.display()))?,
        None => sdk.join("boot/link.ld"),
    };
    let build = Build {
        sdk,
        scratch,
        toolchain: tools::rustc()?.toolchain()?,
        checks: !program.no_checks,
    };

    let mut flags = c::Flags::parse(&program.cflags)?;
    flags.judge(program.cc)?;
    flags.aim_at(cpu)?;
    let mut objects = objects::compile(&build, program.cc, &flags, &inputs.sources)?;
    objects.extend(inputs.prebuilt);
    let has_c = !objects.is_empty();
    objects.extend(flags.libraries(program.cc)?);
    objects.extend(rust::build(
        &build,
        inputs.rust.as_ref(),
        &program.package,
        has_c,
    )?);
    objects.extend(c::helper_routines());

    let options = LinkOptions {
        inputs: &objects,
        script: &script,
        scratch,
        prove: build.checks,
        elide_checks: !program.stress && !program.keep_checks,
    };
    image::link(&build, &options).map_err(|error| flags.explain(error))
}

impl Build<'_> {
    /// Generates `object` from the LLVM module that `source` led to.
    fn compile_module(
        &self,
        module: &[u8],
        source: &Path,
        origin: Origin,
        object: &Path,
    ) -> Result<()> {
        output::write(object, self.generate(module, source, origin)?)
    }

    /// The same, returning the object.
    fn generate(&self, module: &[u8], source: &Path, origin: Origin) -> Result<Vec<u8>> {
        let options = CompileOptions {
            origin,
            checks: self.checks,
        };
        let name = source.display().to_string();
        let code = stacklet_linker::compile(&self.toolchain, module, &name, &options);
        code.with_context(|| format!("cannot compile {name}"))
    }

    /// A digest of what code and links depend on besides their inputs.
    fn generator(&self) -> Option<String> {
        let rustc = &tools::rustc().ok()?.identity;
        Some(cache::digest((cache::own_version()?, rustc, self.checks)))
    }
}
