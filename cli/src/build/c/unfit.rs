//! Flags that cannot work in the kernel. Each is named, so that nobody has to guess it from the
//! symbols that it leaves undefined.

use anyhow::{Result, anyhow, bail};

/// Flags with which no object for this kernel comes out.
const REFUSED: [(&[&str], &str); 2] = [
    (&["-m16", "-m32", "-mx32"], "the kernel is 64-bit code"),
    (
        &["-E", "-M", "-MM", "-S", "-fsyntax-only"],
        "the compiler would make no object",
    ),
];

/// How the flags start that do no harm and no good.
const IDLE: [(&[&str], &str); 4] = [
    (
        &["-Wl,", "-Xlinker", "-fuse-ld=", "-rdynamic", "-shared"],
        "Stacklet does its own link, which takes -l, -L and --linker-script",
    ),
    (
        &["-fno-split-stack"],
        "use --no-checks for a program, or the attribute no_split_stack for a function",
    ),
    (
        &["-fsanitize=leak"],
        "there is no LeakSanitizer here; `mallinfo2` tells what is still allocated",
    ),
    (
        &["-fprofile-instr-generate"],
        "there is no disk to write a profile to",
    ),
];

/// A library that a flag makes the compiler call, and that the kernel lacks.
struct Library {
    /// The flags that ask for it, with or without a value. The first is the usual one.
    flags: &'static [&'static str],
    /// How its symbols start.
    symbols: &'static [&'static str],
    why: &'static str,
}

const NO_SHADOW: &str = "its library needs Linux and terabytes of shadow memory; \
    -fsanitize=undefined works, and --stress finds overruns of a segment";

const LIBRARIES: [Library; 10] = [
    Library {
        flags: &["-pg", "-p"],
        symbols: &["mcount", "_mcount", "__fentry__"],
        why: "there is no profiler to call, and no disk for its data; --icount counts instructions",
    },
    Library {
        flags: &[
            "--coverage",
            "-coverage",
            "-fprofile-arcs",
            "-fprofile-generate",
        ],
        symbols: &["__gcov_", "llvm_gcda_", "llvm_gcov_", "__llvm_profile_"],
        why: "there is no disk to write the counts to",
    },
    Library {
        flags: &["-fopenmp", "-fopenacc", "-ftree-parallelize-loops"],
        symbols: &["GOMP_", "GOACC_", "omp_", "acc_", "__kmpc_"],
        why: "there is no OpenMP library; without the flag its pragmas are ignored, and pthreads work",
    },
    Library {
        flags: &["-fsanitize=address", "-fsanitize=kernel-address"],
        symbols: &["__asan_"],
        why: NO_SHADOW,
    },
    Library {
        flags: &["-fsanitize=hwaddress"],
        symbols: &["__hwasan_"],
        why: NO_SHADOW,
    },
    Library {
        flags: &["-fsanitize=thread"],
        symbols: &["__tsan_"],
        why: NO_SHADOW,
    },
    Library {
        flags: &["-fsanitize=memory", "-fsanitize=kernel-memory"],
        symbols: &["__msan_"],
        why: NO_SHADOW,
    },
    Library {
        flags: &["-fsanitize=safe-stack"],
        symbols: &["__safestack_"],
        why: "its second stack would not grow",
    },
    Library {
        flags: &["-fsanitize-coverage", "-fsanitize=fuzzer"],
        symbols: &["__sanitizer_cov_"],
        why: "there is no fuzzer to call; define its callbacks yourself",
    },
    Library {
        flags: &["-fgnu-tm"],
        symbols: &["_ITM_"],
        why: "there is no library for transactional memory",
    },
];

/// Each of `flags`, and one for each name in a list such as `-fsanitize=address,undefined`.
fn singly(flags: &[String]) -> impl Iterator<Item = String> {
    flags
        .iter()
        .flat_map(|flag| match flag.strip_prefix("-fsanitize=") {
            Some(list) => Vec::from_iter(list.split(',').map(|it| format!("-fsanitize={it}"))),
            None => vec![flag.clone()],
        })
}

/// Refuses what cannot be compiled, and tells the user of what will have no effect.
pub fn judge(flags: &[String]) -> Result<()> {
    for flag in singly(flags) {
        if let Some((_, why)) = REFUSED.iter().find(|(names, _)| names.contains(&&*flag)) {
            bail!("{flag} cannot work in the kernel: {why}");
        }
        let is_idle = |starts: &[&str]| starts.iter().any(|start| flag.starts_with(start));
        if let Some((_, why)) = IDLE.iter().find(|(starts, _)| is_idle(starts)) {
            eprintln!("stacklet: {flag} has no effect: {why}");
        }
    }
    Ok(())
}

/// The flag that explains the `complaint` of a link. It is not refused sooner, since it works for a
/// program that never calls the library, or has its own.
pub fn blame(flags: &[String], complaint: &str) -> Option<anyhow::Error> {
    let missing = complaint
        .lines()
        .filter_map(|line| line.split_once("undefined symbol: "));
    let missing: Vec<&str> = missing.map(|(_, symbol)| symbol.trim()).collect();
    LIBRARIES.iter().find_map(|library| {
        let is_its = |symbol: &&&str| library.symbols.iter().any(|it| symbol.starts_with(it));
        let symbol = missing.iter().find(is_its)?;
        let asks = |flag: &String| {
            let name = flag.split('=').next().unwrap_or_default();
            library.flags.iter().any(|it| it == flag || *it == name)
        };
        let (usual, why) = (library.flags[0], library.why);
        match singly(flags).find(asks) {
            Some(flag) => Some(anyhow!("{flag} cannot work in the kernel: {why}")),
            // Anyone may call a function `omp_solve`.
            None if symbol.starts_with(char::is_lowercase) && *symbol != "mcount" => None,
            None => Some(anyhow!(
                "an object calls {symbol}, so it seems to be built with {usual}, which cannot work \
                 in the kernel: {why}"
            )),
        }
    })
}
