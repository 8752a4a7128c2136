//! Tells the user's files apart.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

const UTF8_MARK: &[u8] = b"\xef\xbb\xbf";

/// The Rust half of a program.
pub enum Rust {
    File(PathBuf),
    /// A package's folder.
    Package(PathBuf),
}

#[derive(Default)]
pub struct Inputs {
    pub rust: Option<Rust>,
    /// C, assembly and LLVM IR.
    pub sources: Vec<PathBuf>,
    /// Objects and archives.
    pub prebuilt: Vec<PathBuf>,
    /// The output of an earlier build.
    pub image: Option<Vec<u8>>,
}

impl Inputs {
    pub fn sort(files: &[PathBuf]) -> Result<Self> {
        let mut inputs = Self::default();
        for file in files {
            let name = file.display();
            let real = file
                .canonicalize()
                .with_context(|| format!("cannot open {name}"))?;
            if real.is_dir() {
                ensure!(
                    real.join("Cargo.toml").is_file(),
                    "{name} is a folder with no Cargo.toml; name a package, or the files themselves"
                );
                inputs.set_rust(Rust::Package(real))?;
                continue;
            }
            match file.extension().and_then(|extension| extension.to_str()) {
                _ if real.ends_with("Cargo.toml") => {
                    inputs.set_rust(Rust::Package(real.with_file_name("")))?;
                }
                Some("rs") => {
                    read_text(file)?;
                    inputs.set_rust(Rust::File(real))?;
                }
                Some("c" | "s" | "S" | "ll") => {
                    read_text(file)?;
                    inputs.sources.push(file.clone());
                }
                Some("o" | "a") => inputs.prebuilt.push(file.clone()),
                _ => {
                    inputs.image = Some(read_image(file)?);
                    ensure!(
                        files.len() == 1,
                        "{name} is a whole image, and takes no other files"
                    );
                }
            }
        }
        Ok(inputs)
    }

    fn set_rust(&mut self, rust: Rust) -> Result<()> {
        ensure!(
            self.rust.replace(rust).is_none(),
            "a program has one Rust file or package; bring in other files with `mod`"
        );
        Ok(())
    }
}

/// Reads a source file, without its byte-order mark.
pub fn read_text(file: &Path) -> Result<Vec<u8>> {
    let text = fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
    let has_wide_mark = text.starts_with(b"\xff\xfe") || text.starts_with(b"\xfe\xff");
    ensure!(
        !has_wide_mark && !text.iter().take(2).any(|&byte| byte == 0),
        "{} is in UTF-16 or UTF-32, which compilers do not read; save it as UTF-8",
        file.display()
    );
    Ok(text.strip_prefix(UTF8_MARK).unwrap_or(&text).to_vec())
}

fn read_image(file: &Path) -> Result<Vec<u8>> {
    let name = file.display();
    let image = fs::read(file).with_context(|| format!("cannot read {name}"))?;
    if !image.starts_with(&object::elf::ELFMAG) {
        bail!(
            "cannot tell what {name} is; give .rs, .c, .s, .ll, .o or .a files, a Cargo package, or an ELF image"
        );
    }
    stacklet_proof::check(&image).with_context(|| format!("cannot run {name}"))?;
    Ok(image)
}
