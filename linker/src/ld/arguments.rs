//! A linker's command line. Most of it is passed on unread.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use stacklet_proof::Kernel;

const OURS: &str = "--stacklet-";
/// The options whose operand could be taken for an input, or for another option.
const WITH_OPERAND: [&str; 11] = [
    "--oformat",
    "-T",
    "--script",
    "-R",
    "--just-symbols",
    "-Map",
    "--Map",
    "-z",
    "-e",
    "-m",
    "-mllvm",
];
/// How deeply response files may name each other.
const DEEPEST_RESPONSE: u32 = 16;

/// A word of the command line.
pub enum Word {
    /// It may be an object, an archive or bitcode.
    File(PathBuf),
    /// The name after `-l`.
    Library(OsString),
    /// It strips what the proof reads.
    Strip(OsString),
    Other(OsString),
}

#[derive(Default)]
pub struct Arguments {
    /// All but our own options, the options for link-time optimisation, and `-flavor`.
    pub words: Vec<Word>,
    pub output: PathBuf,
    pub library_folders: Vec<PathBuf>,
    /// Whether the build meant them for lld.
    pub are_for_lld: bool,
    pub is_partial: bool,
    pub kernel: Kernel,
    pub keeps_checks: bool,
    pub linker: Option<PathBuf>,
}

impl Arguments {
    pub fn parse(arguments: Vec<OsString>) -> Result<Self> {
        let mut parsed = Self {
            output: "a.out".into(),
            ..Self::default()
        };
        let mut rest = expand(arguments, DEEPEST_RESPONSE)?.into_iter();
        // After `-b binary`, a file is data whatever it holds.
        let mut is_data = false;
        while let Some(word) = rest.next() {
            let text = word.to_string_lossy().into_owned();
            let mut operand = |short: &str, long: &str| -> Result<Option<OsString>> {
                if text == short || text == long {
                    return rest
                        .next()
                        .map(Some)
                        .with_context(|| format!("{text} needs a value"));
                }
                let attached = word.as_bytes().strip_prefix(format!("{long}=").as_bytes());
                let attached = attached.or(word.as_bytes().strip_prefix(short.as_bytes()));
                // ld takes long options after one dash too, and some start like these short ones.
                let is_long = ["-oformat", "-omagic", "-orphan-", "-build-id", "-library"]
                    .iter()
                    .any(|it| text.starts_with(it));
                Ok(attached
                    .filter(|_| !is_long)
                    .map(|it| OsStr::from_bytes(it).into()))
            };
            if let Some(option) = text.strip_prefix(OURS) {
                parsed.take_ours(option).with_context(|| text.clone())?;
            } else if let Some(output) = operand("-o", "--output")? {
                parsed.output = output.clone().into();
                parsed.words.extend(["-o".into(), output].map(Word::Other));
            } else if let Some(folder) = operand("-L", "--library-path")? {
                parsed.library_folders.push(folder.clone().into());
                parsed.words.extend(["-L".into(), folder].map(Word::Other));
            } else if let Some(name) = operand("-l", "--library")? {
                // The link adds our library wherever it is needed.
                parsed
                    .words
                    .extend((name != "stacklet").then_some(Word::Library(name)));
            } else if let Some(format) = operand("-b", "--format")? {
                is_data = format == "binary";
                parsed.words.extend(["-b".into(), format].map(Word::Other));
            } else if text == "-flavor" {
                parsed.are_for_lld = rest.next().is_some();
            } else if text.starts_with("-plugin-opt=") || text.starts_with("--plugin-opt=") {
                // No bitcode gets to the linker.
            } else if text == "-plugin" || text == "--plugin" {
                rest.next();
            } else if WITH_OPERAND.contains(&text.as_str()) {
                parsed
                    .words
                    .extend([word].into_iter().chain(rest.next()).map(Word::Other));
            } else {
                parsed.is_partial |= ["-r", "-i", "--relocatable"].contains(&text.as_str());
                parsed.words.push(match text.as_str() {
                    "-s" | "--strip-all" | "-x" | "--discard-all" => Word::Strip(word),
                    _ if text.starts_with('-') || is_data => Word::Other(word),
                    _ => Word::File(word.into()),
                });
            }
        }
        Ok(parsed)
    }

    fn take_ours(&mut self, option: &str) -> Result<()> {
        match option.split_once('=').unwrap_or((option, "")) {
            ("stress", "") => self.kernel.stress = true,
            ("keep-checks", "") => self.keeps_checks = true,
            ("linker" | "unchecked" | "handler" | "entry", "") => {
                bail!("it needs a value after `=`")
            }
            ("linker", path) => self.linker = Some(path.into()),
            ("unchecked", name) => self.kernel.unchecked.push(name.into()),
            ("handler", name) => self.kernel.handlers.push(name.into()),
            ("entry", entry) => self.kernel.entries.push(match entry.rsplit_once('@') {
                None => (entry.into(), None),
                Some((name, bytes)) => {
                    let bytes = bytes
                        .parse()
                        .context("after `@` comes the size of its stack, in bytes")?;
                    (name.into(), Some(bytes))
                }
            }),
            _ => bail!("there is no such option; `stacklet-ld --help` lists them"),
        }
        Ok(())
    }

    pub fn refuse_what_cannot_be_proved(&self) -> Result<()> {
        let others = self.words.iter().filter_map(|word| match word {
            Word::Other(word) => word.to_str(),
            _ => None,
        });
        let others = Vec::from_iter(others.map(|word| word.trim_start_matches('-')));
        let is_flat = others.contains(&"oformat=binary")
            || others.windows(2).any(|it| it == ["oformat", "binary"]);
        ensure!(
            !is_flat,
            "the proof reads an ELF file; leave out --oformat, and use `objcopy -O binary` afterwards"
        );
        ensure!(
            !others.contains(&"shared") || others.contains(&"Bsymbolic"),
            "with -shared, a loader decides where calls go, so they cannot be proved; use -pie, or add -Bsymbolic"
        );
        Ok(())
    }
}

impl Word {
    /// As it was given.
    pub fn original(&self) -> OsString {
        match self {
            Self::File(path) => path.into(),
            Self::Library(name) => OsString::from_iter([OsStr::new("-l"), name]),
            Self::Strip(word) | Self::Other(word) => word.clone(),
        }
    }
}

/// Puts the words of each `@FILE` in its place.
fn expand(arguments: Vec<OsString>, depth: u32) -> Result<Vec<OsString>> {
    let mut words = Vec::new();
    for argument in arguments {
        let file = argument
            .as_bytes()
            .strip_prefix(b"@")
            .map(OsStr::from_bytes);
        // As for ld, one that cannot be read is an ordinary word.
        match file.and_then(|file| std::fs::read(file).ok()) {
            Some(text) => {
                let depth = depth.checked_sub(1);
                let depth =
                    depth.with_context(|| format!("{} names itself", argument.display()))?;
                words.extend(expand(split(&text), depth)?);
            }
            None => words.push(argument),
        }
    }
    Ok(words)
}

/// The words of a response file. Unlike in a shell, a backslash escapes inside quotes too.
fn split(text: &[u8]) -> Vec<OsString> {
    let (mut words, mut word, mut quote) = (Vec::new(), None::<Vec<u8>>, None);
    let mut bytes = text.iter().copied();
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => word.get_or_insert_default().extend(bytes.next()),
            _ if quote == Some(byte) => quote = None,
            b'"' | b'\'' if quote.is_none() => {
                (quote, _) = (Some(byte), word.get_or_insert_default())
            }
            _ if quote.is_none() && byte.is_ascii_whitespace() => words.extend(word.take()),
            _ => word.get_or_insert_default().push(byte),
        }
    }
    words
        .into_iter()
        .chain(word)
        .map(OsString::from_vec)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> Result<Arguments> {
        Arguments::parse(split(line.as_bytes()))
    }

    #[test]
    fn only_inputs_are_taken_for_files() {
        let parsed = parse("-flavor gnu -T k.ld a.o -okernel -R old.elf -b binary init -b elf64-x86-64 b.o -build-id").unwrap();
        let files = parsed.words.iter().filter(|it| matches!(it, Word::File(_)));
        assert_eq!(Vec::from_iter(files.map(Word::original)), ["a.o", "b.o"]);
        assert_eq!(parsed.words.last().unwrap().original(), "-build-id");
        assert!(parsed.are_for_lld && parsed.output == OsStr::new("kernel"));
    }

    #[test]
    fn response_files_have_quotes_and_escapes() {
        assert_eq!(
            split(b"a\\ b\n'c d'e \"\" \"f\\\"\"\n"),
            ["a b", "c de", "", "f\""]
        );
    }

    #[test]
    fn our_options_keep_names_whole_and_explain_mistakes() {
        let parsed = parse("'--stacklet-entry=<a::B as c::D>::e@4096' --stacklet-entry=f").unwrap();
        let expected = [
            ("<a::B as c::D>::e".to_owned(), Some(4096)),
            ("f".to_owned(), None),
        ];
        assert_eq!(parsed.kernel.entries, expected);
        for (line, cause) in [
            ("--stacklet-entry=f@BYTES", "size of its stack"),
            ("--stacklet-unchecked", "needs a value"),
            ("--stacklet-strss", "no such option"),
            ("-o", "-o needs a value"),
        ] {
            let error = format!("{:#}", parse(line).err().unwrap());
            assert!(error.contains(cause), "{error}");
        }
    }
}
