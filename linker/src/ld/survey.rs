//! What one object says about how it was built.

use object::read::elf::ElfFile64;
use object::{
    Architecture, LittleEndian, Object, ObjectKind, ObjectSection, ObjectSymbol, SymbolKind,
};

const BITCODE_MAGIC: &[u8] = b"BC\xc0\xde";

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Language {
    Rust,
    /// Or C++.
    C,
    #[default]
    Assembly,
}

#[derive(Clone, Copy, Default)]
pub struct Survey {
    pub language: Language,
    pub is_bitcode: bool,
    pub has_checks: bool,
    /// Whether it has any function but the likes of `__udivti3`, which come prebuilt with a compiler.
    pub has_own_code: bool,
    pub names_stacklet: bool,
    pub defines_runtime: bool,
    /// Whether it defines what the library for C calls.
    pub defines_hooks: bool,
    /// In the large code model, LLVM keeps the address of `__morestack` among read-only data.
    pub has_read_only_pointer: bool,
}

impl Survey {
    /// `None` for anything but bitcode and x86-64 objects.
    pub fn of(bytes: &[u8]) -> Option<Self> {
        if bytes.starts_with(BITCODE_MAGIC) {
            let language = if mentions(bytes, "rustc version") {
                Language::Rust
            } else {
                Language::C
            };
            return Some(Self {
                language,
                is_bitcode: true,
                has_own_code: true,
                ..Self::default()
            });
        }
        let elf = ElfFile64::<LittleEndian>::parse(bytes).ok()?;
        if elf.kind() != ObjectKind::Relocatable || elf.architecture() != Architecture::X86_64 {
            return None;
        }
        let comment = elf
            .section_by_name(".comment")
            .and_then(|it| it.data().ok())
            .unwrap_or_default();
        let mut survey = Self {
            language: match () {
                () if mentions(comment, "rustc version") => Language::Rust,
                () if mentions(comment, "GCC:") || mentions(comment, "clang version") => {
                    Language::C
                }
                () => Language::Assembly,
            },
            has_checks: elf.section_by_name(".note.GNU-split-stack").is_some(),
            ..Self::default()
        };
        for symbol in elf.symbols() {
            let (name, is_defined) = (symbol.name().unwrap_or_default(), !symbol.is_undefined());
            let is_exported = is_defined && symbol.kind() == SymbolKind::Text && symbol.is_global();
            survey.has_own_code |= is_exported && !name.starts_with("__");
            survey.names_stacklet |=
                symbol.is_global() && name.trim_start_matches('_').starts_with("stacklet_");
            survey.defines_runtime |= is_defined && name == "__stacklet_service";
            survey.defines_hooks |= is_defined && name == "stacklet_allocate";
            survey.has_read_only_pointer |= name == "__morestack_addr";
        }
        Some(survey)
    }
}

fn mentions(bytes: &[u8], text: &str) -> bool {
    bytes
        .windows(text.len())
        .any(|window| window == text.as_bytes())
}
