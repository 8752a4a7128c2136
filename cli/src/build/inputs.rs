//! Tells the user's files apart.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};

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
            let extension = file
                .extension()
                .map(|it| it.to_string_lossy().to_lowercase());
            match extension.as_deref() {
                _ if real.ends_with("Cargo.toml") => {
                    inputs.set_rust(Rust::Package(real.with_file_name("")))?;
                }
                Some("rs") => {
                    read_text(file)?;
                    inputs.set_rust(Rust::File(real))?;
                }
                Some("c" | "s" | "ll") => {
                    read_text(file)?;
                    inputs.sources.push(file.clone());
                }
                Some("cc" | "cpp" | "cxx") => {
                    bail!("{name} is C++, which runs only on Linux, through `stacklet cc`")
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

/// Reads a source file as compilers want it: with no byte-order mark, and not in UTF-16.
pub fn read_text(file: &Path) -> Result<Vec<u8>> {
    let name = file.display();
    let bytes = fs::read(file).with_context(|| format!("cannot read {name}"))?;
    let text = match decode_utf16(&bytes) {
        Some(text) => text.with_context(|| format!("cannot read {name}"))?.into(),
        None => bytes.strip_prefix(UTF8_MARK).unwrap_or(&bytes).to_vec(),
    };
    ensure!(
        !text.iter().take(2).any(|&byte| byte == 0),
        "{name} is in UTF-32, or in UTF-16 with no byte-order mark; save it as UTF-8"
    );
    Ok(text)
}

/// The text of `bytes`, if they start with either of UTF-16's byte-order marks.
pub fn decode_utf16(bytes: &[u8]) -> Option<Result<String>> {
    let unit = match bytes {
        // UTF-32's mark starts in the same way.
        [0xff, 0xfe, 0, 0, ..] => {
            return Some(Err(anyhow!("it is in UTF-32; save it as UTF-8")));
        }
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return None,
    };
    let (pairs, rest) = bytes[2..].as_chunks();
    let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
    let text = String::from_utf16(&units).ok().filter(|_| rest.is_empty());
    Some(text.context("it starts as UTF-16 but has half a character; save it as UTF-8"))
}

fn read_image(file: &Path) -> Result<Vec<u8>> {
    let name = file.display();
    let image = fs::read(file).with_context(|| format!("cannot read {name}"))?;
    if !image.starts_with(&object::elf::ELFMAG) {
        bail!(
            "cannot tell what {name} is; give .rs, .c, .s, .ll, .o or .a files, a Cargo package, or an ELF image"
        );
    }
    if !super::is_unchecked(&image) {
        stacklet_proof::check(&image).with_context(|| format!("cannot run {name}"))?;
    }
    Ok(image)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> Result<String, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, bytes).unwrap();
        let text = read_text(file.path()).map_err(|error| format!("{error:#}"))?;
        Ok(String::from_utf8(text).unwrap())
    }

    #[test]
    fn text_with_any_mark_reads_the_same() {
        let marked = "\u{feff}é🦀\r\n";
        let wide = |unit: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(unit).collect();
        let files: [Vec<u8>; 3] = [
            marked.into(),
            wide(u16::to_le_bytes),
            wide(u16::to_be_bytes),
        ];
        for bytes in files {
            assert_eq!(read(&bytes).unwrap(), "é🦀\r\n");
        }
    }

    #[test]
    fn other_wide_text_is_refused_with_its_cause() {
        for (bytes, cause) in [
            (&b"\xff\xfea\0b"[..], "half a character"),
            (b"\xfe\xff\xd8\x3e\0a", "half a character"),
            (b"\xff\xfe\0\0a\0\0\0", "UTF-32"),
            (b"\0\0\xfe\xff\0\0\0a", "UTF-32"),
            (b"a\0b\0", "no byte-order mark"),
        ] {
            let error = read(bytes).unwrap_err();
            assert!(error.contains(cause), "{error}");
        }
    }
}
