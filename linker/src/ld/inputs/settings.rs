//! Says which line a build lacks, if some of its code has no checks.

use std::collections::BTreeSet;

use anyhow::{Result, bail, ensure};

use super::Inputs;
use crate::ld::survey::{Language, Survey};

const NEEDS_BITCODE: &str =
    "rustc has made machine code, to which no checks can be added. Add this \
to .cargo/config.toml, and to RUSTFLAGS too if that is set, as it replaces the file's flags:
    [target.'cfg(target_os = \"none\")']
    rustflags = [\"-Clinker-plugin-lto\"]";
const NEEDS_ONE_MODULE: &str = "`core` and the other crates come apart from the kernel, and would \
have no checks. Add this to Cargo.toml, in the workspace's root if there is one:
    [profile.dev]
    lto = \"fat\"
    [profile.release]
    lto = \"fat\"";
const NEEDS_PORT: &str = "the kernel has no split-stack runtime. docs/porting.md shows the file to add:
    Rust: depend on `stacklet-port`, implement `Port`, and add `stacklet_port::install!(Kernel);`
    C: include <stacklet_port.h>, and define stacklet_allocate, stacklet_release and stacklet_overflowed
If this is a user program, compile it without the flags from `stacklet-ld --cflags`.";

impl Inputs {
    pub(super) fn require_runtime(&self) -> Result<()> {
        ensure!(
            self.any(|it| it.defines_runtime || it.defines_hooks),
            NEEDS_PORT
        );
        Ok(())
    }

    pub(super) fn require_rust_settings(&self) -> Result<()> {
        let (mut lacks_bitcode, mut lacks_one_module) = (false, false);
        for input in self.0.values() {
            for member in input
                .members
                .iter()
                .filter(|it| it.survey.language == Language::Rust)
            {
                // Other objects in archives are of `no_builtins` crates, which are never optimised with the rest.
                let is_kernels = input.archive.is_none() || member.survey.defines_runtime;
                lacks_one_module |= member.name.starts_with("core-");
                let is_dependency = input.path.extension() == Some("rlib".as_ref());
                lacks_bitcode |= is_kernels
                    && !is_dependency
                    && !member.survey.is_bitcode
                    && member.survey.has_own_code;
            }
        }
        let lacks = [
            (lacks_bitcode, NEEDS_BITCODE),
            (lacks_one_module, NEEDS_ONE_MODULE),
        ];
        let advice = Vec::from_iter(
            lacks
                .into_iter()
                .filter_map(|(lacks, advice)| lacks.then_some(advice)),
        );
        ensure!(advice.is_empty(), advice.join("\nAlso, "));
        Ok(())
    }

    /// Returns those of `unchecked` that name a file.
    pub(super) fn require_c_settings(&self, unchecked: &[String]) -> Result<BTreeSet<String>> {
        let (mut excused, mut lacking) = (BTreeSet::new(), Vec::new());
        for input in self.0.values() {
            let file = input.path.file_name().unwrap_or_default();
            for member in &input.members {
                let Survey {
                    language,
                    has_own_code,
                    has_checks,
                    ..
                } = member.survey;
                let names = [input.path.as_os_str(), file, member.name.as_ref()];
                let excuse = unchecked.iter().find(|it| names.contains(&it.as_ref()));
                if language == Language::C && has_own_code && !has_checks && excuse.is_none() {
                    lacking.push((&member.name, input.archive.as_ref().map(|_| file)));
                }
                excused.extend(excuse.cloned());
            }
        }
        let Some(&(first, archive)) = lacking.first() else {
            return Ok(excused);
        };
        let place = archive.map_or(String::new(), |it| format!(" in {}", it.display()));
        let more = match lacking.len() - 1 {
            0 => String::new(),
            more => format!(", as were {more} more objects"),
        };
        bail!(
            "{first}{place} was compiled without checks{more}. Add this, and build from clean:\n    \
             to a Makefile: CFLAGS += $(shell stacklet-ld --cflags $(CC))\n    \
             to a build script's flags: -fsplit-stack\n\
             If it is meant to have none, {}",
            stacklet_proof::lines_to_add("unchecked", first)
        )
    }
}
