//! Mends gcc's assembly where its split stacks are wrong, or hold on to memory. What the assembly
//! does not show about a function comes from gcc's dumps of its last passes.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs;

use anyhow::{Context, Result};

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

#[derive(Clone, Copy, Default)]
struct Function {
    is_unchecked: bool,
    is_variadic: bool,
    is_variadic_for_windows: bool,
    /// Whether it may come back to an allocation whose block is still live.
    keeps_blocks: bool,
}

impl Function {
    fn learn(&mut self, dump: &str) {
        let attributes = dump.lines().find(|line| line.starts_with("__attribute__"));
        self.is_unchecked |= attributes.is_some_and(|all| all.contains("no_split_stack"));
        self.is_variadic_for_windows |= dump.contains("__builtin_ms_va_start (");
        self.is_variadic |= dump.contains("va_start (");
        self.keeps_blocks |=
            dump.contains("alloca (") || dump.contains("Eliminated tail recursion");
    }
}

fn read_dumps(dumps: &str) -> HashMap<&str, Function> {
    let mut functions: HashMap<_, Function> = HashMap::new();
    for dump in dumps.split("\n;; Function ").skip(1) {
        // It starts with "NAME (SYMBOL, ".
        if let Some((symbol, rest)) = dump.split_once(" (").and_then(|it| it.1.split_once(',')) {
            let symbol = symbol.trim_start_matches('*');
            functions.entry(symbol).or_default().learn(rest);
        }
    }
    functions
}

/// Returns the assembly of one file, mended. `source` is the file's preprocessed text. `compile`
/// runs gcc with the flags that it is given after all others, and returns the assembly. It may be
/// called a second time.
pub fn mended_assembly(
    source: &str,
    mut compile: impl FnMut(&[OsString]) -> Result<Vec<u8>>,
) -> Result<Vec<u8>> {
    let folder = tempfile::tempdir().context("cannot create a temporary folder; check TMPDIR")?;
    let flags = DUMPS.map(|pass| {
        let mut flag = OsString::from(format!("-fdump-{pass}="));
        flag.push(folder.path().join(pass));
        flag
    });
    let assembly = compile(&flags)?;
    // A pass that does not run at this level leaves no dump.
    let dumps = DUMPS.map(|pass| fs::read(folder.path().join(pass)).unwrap_or_default());
    let dumps = dumps.concat();
    Ok(mend(&assembly, source, &String::from_utf8_lossy(&dumps)))
}

fn mend(assembly: &[u8], source: &str, dumps: &str) -> Vec<u8> {
    let functions = read_dumps(dumps);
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
struct Mender {
    output: Vec<u8>,
    knows_arrays: bool,
    is_intel_syntax: bool,
    function: Option<Function>,
    stage: Stage,
}

impl Mender {
    fn line(&mut self, line: &str) {
        let code = line.trim();
        // gcc's own directive comes before all functions.
        self.is_intel_syntax |= self.function.is_none() && code.starts_with(".intel_syntax");
        let is_instruction = !code.starts_with(['.', '#']);
        match self.function {
            Some(function) if is_instruction && code.contains(ALLOCATE) => {
                // Whoever comes back to an array's declaration has left its scope, so the runtime
                // may free the earlier array. gcc itself never says when a scope ends.
                let is_array = self.knows_arrays && !function.keeps_blocks;
                let callee = if is_array { ALLOCATE_ARRAY } else { ALLOCATE };
                self.copy(&line.replace(ALLOCATE, callee));
            }
            Some(function)
                if function.is_variadic && (is_instruction || code == ".cfi_startproc") =>
            {
                self.variadic_line(function, line);
            }
            _ => self.copy(line),
        }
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
