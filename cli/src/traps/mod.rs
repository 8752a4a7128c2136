//! What C compilers do that breaks split stacks, for the kernel's build and `stacklet cc` alike.
//!
//! Most of these traps are closed by a flag, which follows the user's own so that it wins. Those
//! that no flag closes are mended in gcc's assembly, by [`gcc`].

pub mod gcc;

use clap::ValueEnum;

#[derive(Clone, Copy, PartialEq, Eq, Hash, ValueEnum)]
pub enum Compiler {
    Gcc,
    Clang,
}

/// Where the code will run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Target {
    Kernel,
    Linux,
}

struct Trap {
    /// The flag that closes it.
    cure: &'static str,
    /// How the flags start that would open it again.
    opened_by: &'static [&'static str],
    /// What goes wrong then, as the user is told.
    harm: &'static str,
    /// `None` stands for both.
    compiler: Option<Compiler>,
    target: Option<Target>,
}

const TRAPS: &[Trap] = &[
    Trap {
        cure: "-fcf-protection=none",
        opened_by: &["-fcf-protection"],
        harm: "a function must start with its check, and a split returns as no shadow stack allows",
        compiler: None,
        target: None,
    },
    Trap {
        cure: "-fno-stack-clash-protection",
        opened_by: &["-fstack-clash-protection"],
        harm: "its probes touch every page of a frame that the check has already measured",
        compiler: None,
        target: None,
    },
    Trap {
        cure: "-fstack-check=no",
        opened_by: &["-fstack-check"],
        harm: "its probes write below the frame, where a segment may have ended",
        compiler: Some(Compiler::Gcc),
        target: None,
    },
    Trap {
        cure: "-maccumulate-outgoing-args",
        opened_by: &["-mno-accumulate-outgoing-args"],
        harm: "gcc would push arguments that its check has not counted",
        compiler: Some(Compiler::Gcc),
        target: None,
    },
    Trap {
        cure: "-fno-ipa-ra",
        opened_by: &["-fipa-ra"],
        harm: "a caller would keep values in r10 and r11, which a split loses",
        compiler: Some(Compiler::Gcc),
        target: None,
    },
    Trap {
        cure: "-fdwarf2-cfi-asm",
        opened_by: &["-fno-dwarf2-cfi-asm"],
        harm: "the start of a function's code is found by its unwind directives",
        compiler: Some(Compiler::Gcc),
        target: None,
    },
    Trap {
        cure: "-fasynchronous-unwind-tables",
        opened_by: &["-fno-asynchronous-unwind-tables"],
        harm: "backtraces need the tables",
        compiler: None,
        target: Some(Target::Kernel),
    },
    Trap {
        cure: "-fno-lto",
        opened_by: &["-flto"],
        harm: "the link takes machine code, to repair and prove it",
        compiler: None,
        target: Some(Target::Kernel),
    },
];

fn traps(compiler: Compiler, target: Target) -> impl Iterator<Item = &'static Trap> {
    TRAPS.iter().filter(move |trap| {
        trap.compiler.is_none_or(|it| it == compiler) && trap.target.is_none_or(|it| it == target)
    })
}

/// The flags to put after the user's.
pub fn cures(compiler: Compiler, target: Target) -> Vec<&'static str> {
    traps(compiler, target).map(|trap| trap.cure).collect()
}

/// Tells the user of each of their `flags` that [`cures`] overrides, and why.
pub fn report_overridden(compiler: Compiler, target: Target, flags: &[impl AsRef<str>]) {
    for (flag, harm) in overridden(compiler, target, flags) {
        eprintln!("stacklet: {flag} is turned off: {harm}");
    }
}

fn overridden(
    compiler: Compiler,
    target: Target,
    flags: &[impl AsRef<str>],
) -> impl Iterator<Item = (&str, &'static str)> {
    traps(compiler, target).filter_map(|trap| {
        let opens = |flag: &str| trap.opened_by.iter().any(|start| flag.starts_with(start));
        let mut flags = flags.iter().map(AsRef::as_ref);
        let last = flags.rfind(|&flag| flag == trap.cure || opens(flag))?;
        (last != trap.cure).then_some((last, trap.harm))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flag_is_overridden_only_where_it_would_have_had_the_last_word() {
        let names = |target, flags: &'static [&str]| -> Vec<&str> {
            let all = overridden(Compiler::Gcc, target, flags);
            all.map(|(flag, _)| flag).collect()
        };
        let flags = &["-O2", "-fcf-protection=full", "-flto=auto"];
        assert_eq!(names(Target::Kernel, flags), flags[1..]);
        assert_eq!(names(Target::Linux, flags), flags[1..2]);
        let withdrawn = &["-fcf-protection", "-fcf-protection=none"];
        assert!(names(Target::Kernel, withdrawn).is_empty());
    }
}
