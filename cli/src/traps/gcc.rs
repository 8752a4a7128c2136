//! Mends gcc's assembly where its split stacks are wrong, or hold on to memory. What the assembly
//! does not show about a function comes from gcc's dumps of its last passes.

mod arrays;

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs;

use anyhow::{Context, Result};

use arrays::{Call, Sites};

/// The passes that tell what a function does.
const DUMPS: [&str; 2] = ["tree-optimized", "tree-tailc-details"];

/// gcc turns a variable-length array into a call of this.
const ARRAY_BUILTIN: &str = "__builtin_alloca_with_align";
const ALLOCATE: &str = "__morestack_allocate_stack_space";
const ALLOCATE_ARRAY: &str = "__stacklet_allocate_array";

/// `va_start` takes the stack arguments' address from r11, which only a check sets.
const POINT_AT_ARGUMENTS: &str = "leaq 8(%rsp), %r11";
/// An `ms_abi` function reads its register arguments from the caller's home area, but after a split
/// it stores them in the copy of that.
const FILL_HOME_AREA: &str =
    "movq %rcx, 8(%rsp); movq %rdx, 16(%rsp); movq %r8, 24(%rsp); movq %r9, 32(%rsp)";
/// A static chain rides through a split in rax, over the count of vector arguments. An upper bound
/// serves as well.
const ASSUME_ALL_VECTORS: &str = "movl $8, %eax";
/// How a prologue says that it has no stack arguments, and the same in three more bytes. The link
/// needs those to rewrite a short function's slow path.
const NO_ARGUMENTS: [&str; 2] = ["\txorl\t%r11d, %r11d\n", "movl $0, %r11d"];

#[derive(Clone, Copy, Default)]
struct Function {
    is_unchecked: bool,
    is_variadic: bool,
    is_variadic_for_windows: bool,
    has_arrays: bool,
    calls_alloca: bool,
    /// Whether a call of itself became a jump, after which the caller's arrays are still live.
    has_lost_calls: bool,
}

impl Function {
    fn learn(&mut self, dump: &str) {
        let attributes = dump.lines().find(|line| line.starts_with("__attribute__"));
        self.is_unchecked |= attributes.is_some_and(|all| all.contains("no_split_stack"));
        self.is_variadic_for_windows |= dump.contains("__builtin_ms_va_start (");
        self.is_variadic |= dump.contains("va_start (");
        self.has_arrays |= dump.contains(ARRAY_BUILTIN);
        self.calls_alloca |= dump.contains("alloca (");
        self.has_lost_calls |= dump.contains("Eliminated tail recursion");
    }
}

/// Each function's symbol, and its part of `dump`.
fn parts(dump: &str) -> impl Iterator<Item = (&str, &str)> {
    dump.split("\n;; Function ").skip(1).filter_map(|part| {
        // It starts with "NAME (SYMBOL, ". A C++ name has spaces and brackets of its own.
        let (names, rest) = part.split_once(", funcdef_no=")?;
        Some((names.rsplit_once(" (")?.1.trim_start_matches('*'), rest))
    })
}

/// Returns the assembly of one file, mended. `source` is the file's preprocessed text. `compile`
/// runs gcc with the flags that it is given after all others, and returns the assembly. It may be
/// called a second time.
pub fn mended_assembly(
    source: &str,
    mut compile: impl FnMut(&[OsString]) -> Result<Vec<u8>>,
) -> Result<Vec<u8>> {
    let folder = tempfile::tempdir().context("cannot create a temporary folder; check TMPDIR")?;
    let write_dump = |pass: &str| {
        let mut flag = OsString::from(format!("-fdump-{pass}="));
        flag.push(folder.path().join(pass));
        flag
    };
    // A pass that does not run at this level leaves no dump.
    let read_dump = |pass| {
        String::from_utf8_lossy(&fs::read(folder.path().join(pass)).unwrap_or_default())
            .into_owned()
    };
    let mut assembly = compile(&DUMPS.map(write_dump))?;
    let dumps = DUMPS.map(read_dump).concat();
    let mut functions: HashMap<&str, Function> = HashMap::new();
    for (symbol, part) in parts(&dumps) {
        functions.entry(symbol).or_default().learn(part);
    }

    // Few files have such a function, and only they pay for a dump that is a hundred times their size.
    if functions
        .values()
        .any(|it| it.has_arrays && it.calls_alloca)
    {
        let flags = arrays::FLAGS.map(OsString::from);
        assembly = compile(&[&flags[..], &[write_dump(arrays::DUMP)]].concat())?;
    }
    let dump = read_dump(arrays::DUMP);
    let sites = parts(&dump).map(|(symbol, part)| (symbol, Sites::read(part)));
    Ok(mend(&assembly, source, &functions, sites.collect()))
}

fn mend(
    assembly: &[u8],
    source: &str,
    functions: &HashMap<&str, Function>,
    mut sites: HashMap<&str, Sites<'_>>,
) -> Vec<u8> {
    let mut mender = Mender {
        // A program's own calls of this last as `alloca` does, and the dumps show them as arrays.
        knows_arrays: !source.contains(ARRAY_BUILTIN),
        ..Mender::default()
    };
    for line in assembly.split_inclusive(|&byte| byte == b'\n') {
        let Ok(text) = str::from_utf8(line) else {
            mender.output.extend(line);
            continue;
        };
        if let Some(symbol) = declared_function(text) {
            let whole = symbol.strip_suffix(".cold");
            mender.function = functions.get(whole.unwrap_or(symbol)).copied();
            if whole.is_none() {
                mender.sites = sites.remove(symbol).unwrap_or_default();
            }
            mender.stage = whole.map_or(Stage::Start, |_| Stage::Done);
        }
        mender.line(text);
    }
    mender.output
}

fn declared_function(line: &str) -> Option<&str> {
    let operands = line.trim().strip_prefix(".type")?;
    Some(operands.strip_suffix(", @function")?.trim())
}

/// How far a variadic function's assembly has come.
#[derive(Clone, Copy, Default)]
enum Stage {
    Start,
    BeforeSplit,
    InSplit,
    AfterSplit,
    #[default]
    Done,
}

#[derive(Default)]
struct Mender<'a> {
    output: Vec<u8>,
    knows_arrays: bool,
    is_intel_syntax: bool,
    function: Option<Function>,
    stage: Stage,
    sites: Sites<'a>,
    /// The comment lines since the last instruction. With `-dP` they describe the next.
    comments: String,
}

impl Mender<'_> {
    fn line(&mut self, line: &str) {
        let code = line.trim();
        // gcc's own directive comes before all functions.
        self.is_intel_syntax |= self.function.is_none() && code.starts_with(".intel_syntax");
        let is_instruction = !code.starts_with(['.', '#']);
        if code.starts_with('#') {
            self.comments.push_str(line);
        }
        let [short, long] = NO_ARGUMENTS;
        if code.starts_with("call\t__morestack") && self.output.ends_with(short.as_bytes()) {
            self.output.truncate(self.output.len() - short.len());
            self.insert(Some(long));
        }
        let for_array = is_instruction.then(|| self.for_array(line)).flatten();
        match self.function {
            _ if let Some(line) = for_array => self.copy(&line),
            Some(function)
                if function.is_variadic && (is_instruction || code == ".cfi_startproc") =>
            {
                self.variadic_line(function, line);
            }
            _ => self.copy(line),
        }
    }

    /// What the instruction becomes if it serves to allocate an array. Whoever comes back to an array's
    /// declaration has left its scope, so the runtime may free the earlier array. gcc itself never
    /// says when a scope ends.
    fn for_array(&mut self, line: &str) -> Option<String> {
        let comments = std::mem::take(&mut self.comments);
        let function = self.function?;
        if !self.knows_arrays || function.has_lost_calls {
            return None;
        }
        let renamed = || {
            line.contains(ALLOCATE)
                .then(|| line.replace(ALLOCATE, ALLOCATE_ARRAY))
        };
        if !function.calls_alloca {
            return renamed();
        }
        let call = Call::read(&comments)?;
        let is_for_array = self.sites.is_for_array(call, line.contains(ALLOCATE));
        // The large code model calls through a register, which an alloca may share.
        is_for_array.then(|| renamed().unwrap_or_else(|| format!("\tcall {ALLOCATE_ARRAY}@PLT\n")))
    }

    fn variadic_line(&mut self, function: Function, line: &str) {
        let (before, after, next) = match self.stage {
            Stage::Start if !line.contains(".cfi_startproc") => (None, None, Stage::Start),
            Stage::Start if function.is_unchecked => (None, Some(POINT_AT_ARGUMENTS), Stage::Done),
            Stage::Start => (None, None, Stage::BeforeSplit),
            Stage::BeforeSplit if line.contains("__morestack") => {
                let fill = function.is_variadic_for_windows.then_some(FILL_HOME_AREA);
                (fill, None, Stage::InSplit)
            }
            Stage::InSplit if line.trim_start().starts_with("ret") => {
                (None, None, Stage::AfterSplit)
            }
            // Some schedulers put the arguments' address before the static chain.
            Stage::AfterSplit if line.contains("lea") && line.contains("r11") => {
                (None, None, Stage::AfterSplit)
            }
            Stage::AfterSplit => {
                let restores_chain = line.contains("rax") && line.contains("r10");
                (
                    None,
                    restores_chain.then_some(ASSUME_ALL_VECTORS),
                    Stage::Done,
                )
            }
            stage => (None, None, stage),
        };
        self.insert(before);
        self.copy(line);
        self.insert(after);
        self.stage = next;
    }

    fn copy(&mut self, text: &str) {
        self.output.extend(text.bytes());
    }

    fn insert(&mut self, code: Option<&str>) {
        match code {
            Some(code) if self.is_intel_syntax => {
                self.copy(&format!(
                    "\t.att_syntax\n\t{code}\n\t.intel_syntax noprefix\n"
                ));
            }
            Some(code) => self.copy(&format!("\t{code}\n")),
            None => {}
        }
    }
}
