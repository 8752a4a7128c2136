//! The guest's CPU, which is not the host's: what it has, and what a program missed on it.

use std::io::Write;
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use clap::ValueEnum;
use iced_x86::{Decoder, DecoderOptions, Mnemonic};
use object::{Object, ObjectSegment};
use serde_json::{Value, json};

use crate::tools::Tool;

const MODEL: &str = "max";

/// The extensions that a program may use, by QEMU's name and the compilers'. AVX-512 and AMX are not
/// among them on any host, since the kernel does not save their registers.
const EXTENSIONS: [(&str, &str); 23] = [
    ("abm", "lzcnt"),
    ("adx", "adx"),
    ("aes", "aes"),
    ("avx", "avx"),
    ("avx2", "avx2"),
    ("bmi1", "bmi"),
    ("bmi2", "bmi2"),
    ("cx16", "cx16"),
    ("f16c", "f16c"),
    ("fma", "fma"),
    ("gfni", "gfni"),
    ("lahf-lm", "sahf"),
    ("movbe", "movbe"),
    ("pclmulqdq", "pclmul"),
    ("pni", "sse3"),
    ("popcnt", "popcnt"),
    ("rdrand", "rdrnd"),
    ("rdseed", "rdseed"),
    ("sha-ni", "sha"),
    ("sse4.1", "sse4.1"),
    ("sse4.2", "sse4.2"),
    ("ssse3", "ssse3"),
    ("xsave", "xsave"),
];

#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum)]
pub enum Cpu {
    #[default]
    Tcg,
    Kvm,
}

impl Cpu {
    /// What to tell QEMU.
    pub fn arguments(self) -> [&'static str; 4] {
        let accelerator = match self {
            Self::Tcg => "tcg",
            Self::Kvm => "kvm",
        };
        ["-cpu", MODEL, "-accel", accelerator]
    }

    /// What `-march=native` stands for. It depends on QEMU's version, so QEMU is asked.
    pub fn compiler_flags(self) -> Result<Vec<String>> {
        let features = self.features().context(
            "-march=native means the guest's CPU, and QEMU did not describe it; \
             name one, such as -march=x86-64-v2",
        )?;
        let present = EXTENSIONS.iter().filter(|(name, _)| features[name] == true);
        let flags = present.map(|(_, name)| format!("-m{name}"));
        Ok(["-march=x86-64".into()].into_iter().chain(flags).collect())
    }

    fn features(self) -> Result<Value> {
        let mut qemu = Command::new(Tool::Qemu.find()?);
        qemu.args("-nodefaults -no-user-config -machine none -display none -qmp stdio".split(' '));
        qemu.args(&self.arguments()[2..]);
        let mut qemu = qemu.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let model = json!({"type": "full", "model": {"name": MODEL}});
        // QEMU drops the questions that are still waiting when their pipe closes.
        let mut questions = qemu.stdin.take().expect("it is piped");
        for question in [
            json!({"execute": "qmp_capabilities"}),
            json!({"execute": "query-cpu-model-expansion", "arguments": model}),
            json!({"execute": "quit"}),
        ] {
            // If it has failed, there will be no answer either.
            let _ = writeln!(questions, "{question}");
        }
        let answers = qemu.wait_with_output()?.stdout;
        let answers = serde_json::Deserializer::from_slice(&answers).into_iter::<Value>();
        answers
            .map_while(Result::ok)
            .find_map(|answer| answer.pointer("/return/model/props").cloned())
            .context("it gave no answer")
    }
}

/// Says which extension the instruction at `address` belongs to, which the CPU has called invalid.
pub fn explain_invalid(image: &[u8], address: u64) -> Option<String> {
    let elf = object::File::parse(image).ok()?;
    let code = elf.segments().find_map(|segment| {
        let offset = address.checked_sub(segment.address())? as usize;
        segment
            .data()
            .ok()?
            .get(offset..)
            .filter(|it| !it.is_empty())
    })?;
    let instruction = Decoder::new(64, code, DecoderOptions::NONE).decode();
    // These are no instruction, or are meant to be invalid: a trap, or an unreachable place.
    if let Mnemonic::INVALID | Mnemonic::Ud0 | Mnemonic::Ud1 | Mnemonic::Ud2 =
        instruction.mnemonic()
    {
        return None;
    }
    let name = format!("{:?}", instruction.mnemonic()).to_lowercase();
    let extensions = instruction.cpuid_features().iter();
    let extensions = extensions.map(|it| format!("{it:?}").replace("AVX512", "AVX-512 "));
    Some(format!(
        "stacklet: the guest's CPU lacks the instruction `{name}`, of {}; build without the flag \
         that allows it, or for C with -march=native\n",
        Vec::from_iter(extensions).join(" and ")
    ))
}
