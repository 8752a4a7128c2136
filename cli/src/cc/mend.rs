//! What gcc's assembly needs for a Linux process. In the kernel, the link step does such repairs on
//! machine code.
//!
//! | gcc's code | Would | So |
//! |---|---|---|
//! | the note `.note.GNU-split-stack` | have gold and lld rewrite prologues, and fail on some | it goes |
//! | a non-local goto, `__builtin_longjmp`, `pthread_cleanup_push` | leave the limit of a dead segment in force | it calls `__stacklet_landed` |
//! | an alloca's check | fail on a coroutine's own stack | it asks `__stacklet_alloca_limit` |
//! | a prologue's call of `__morestack` | take a sixth longer than it must | it jumps to `__stacklet_cross` |
//! | finding the GOT, in the large code model | overwrite a variadic function's `r11` | it does without |

const LIMIT: [&str; 2] = ["%fs:112", "fs:112"];
const ALLOCATORS: [&str; 2] = [
    "__morestack_allocate_stack_space",
    "__stacklet_allocate_array",
];

/// Lets an object still be linked with another runtime's `__morestack`. Ours overrides it.
const CROSS_BY_MORESTACK: &str = r#"
	.att_syntax
	.section .text.__stacklet_cross,"axG",@progbits,__stacklet_cross_by_morestack,comdat
	.weak	__stacklet_cross
	.hidden	__stacklet_cross
__stacklet_cross:
	pushq	%r11
	xorl	%r11d, %r11d
	jmp	__morestack
"#;

pub fn for_linux(assembly: &[u8]) -> Vec<u8> {
    let mut lines = parse(assembly);
    // A function's cold part comes after its first, and counts as the same function.
    let functions = lines.chunk_by_mut(|_, next| !next.starts_function());
    let mut crosses = false;
    for (number, function) in functions.enumerate() {
        crosses |= cross_by_a_jump(function, number).is_some();
        land_jumps(function);
        land_cleanup_jumps(function);
        ask_for_alloca_limit(function);
        spare_the_arguments_address(function);
    }
    let mut output = Vec::with_capacity(assembly.len());
    for line in lines.iter().filter(|line| !line.is_split_stack_note()) {
        output.extend(line.mended.as_ref().map_or(line.bytes, String::as_bytes));
    }
    if crosses {
        output.extend(CROSS_BY_MORESTACK.as_bytes());
    }
    output
}

struct Line<'a> {
    bytes: &'a [u8],
    /// Without its comment. Empty if the line is the program's own `asm`.
    code: &'a str,
    is_intel: bool,
    mended: Option<String>,
}

fn parse(assembly: &[u8]) -> Vec<Line<'_>> {
    let (mut is_intel, mut is_the_programs) = (false, false);
    let lines = assembly.split_inclusive(|&byte| byte == b'\n');
    lines
        .map(|bytes| {
            let text = str::from_utf8(bytes).unwrap_or_default().trim();
            is_the_programs = text == "#APP" || (is_the_programs && text != "#NO_APP");
            let code = text.split('#').next().filter(|_| !is_the_programs);
            let code = code.unwrap_or_default().trim();
            is_intel |= code.starts_with(".intel_syntax");
            Line {
                bytes,
                code,
                is_intel,
                mended: None,
            }
        })
        .collect()
}

impl<'a> Line<'a> {
    fn starts_function(&self) -> bool {
        let name = self.code.strip_suffix(", @function");
        name.is_some_and(|name| name.starts_with(".type") && !name.ends_with(".cold"))
    }

    fn is_split_stack_note(&self) -> bool {
        let section = self.code.strip_prefix(".section").map(str::trim_start);
        section.is_some_and(|name| name.starts_with(".note.GNU-") && name.contains("split-stack,"))
    }

    /// Whether it is that instruction, with or without AT&T's suffix.
    fn is(&self, mnemonic: &str) -> bool {
        let mut words = self.code.split_whitespace();
        let first = words.find(|&word| word != "notrack");
        first.is_some_and(|word| word.strip_suffix('q').unwrap_or(word) == mnemonic)
    }

    /// The operands, as destination and source. Registers have no `%`. Of a memory operand with
    /// commas in it, only a part is returned.
    fn operands(&self) -> (&'a str, &'a str) {
        let (_, all) = self
            .code
            .split_once(char::is_whitespace)
            .unwrap_or_default();
        let mut operands = all.split(',').map(|it| it.trim().trim_start_matches('%'));
        let first = operands.next().unwrap_or_default();
        let last = operands.next_back().unwrap_or(first);
        if self.is_intel {
            (first, last)
        } else {
            (last, first)
        }
    }

    fn writes(&self, mnemonic: &str, register: &str) -> bool {
        self.is(mnemonic) && self.operands().0 == register
    }

    /// What it copies into that register. When tuning for Atom, gcc copies a register with `lea`.
    fn copied_to(&self, register: &str) -> Option<&'a str> {
        let source = self.operands().1;
        let bare = source.trim_start_matches('0');
        let bare = bare.trim_matches(['(', '%', ')', '[', ']']);
        let is_register = bare.starts_with('r') && bare.chars().all(char::is_alphanumeric);
        match self.writes("mov", register) {
            true => Some(source),
            false => (self.writes("lea", register) && is_register).then_some(bare),
        }
    }
}

/// Gives a function with no stack arguments the prologue that `runtime/src/hosted/cross.s` shows.
fn cross_by_a_jump(function: &mut [Line], number: usize) -> Option<()> {
    let splits = |line: &Line| line.is("call") && line.operands().0 == "__morestack";
    let (before, [call, ..]) = function.split_at_mut(function.iter().position(splits)?) else {
        return None;
    };
    let arguments = before.iter().rfind(|line| line.code.contains("r11"))?;
    let has_none = match arguments.operands() {
        ("r11d", "r11d") => arguments.code.starts_with("xor"),
        ("r11d", "$0" | "0") => arguments.code.starts_with("mov"),
        _ => false,
    };
    let label = format!(".Lstacklet_split{number}");
    let lea = match call.is_intel {
        true => format!("lea\tr11, {label}[rip]"),
        false => format!("leaq\t{label}(%rip), %r11"),
    };
    has_none.then(|| call.mended = Some(format!("\t{lea}\n\tjmp\t__stacklet_cross\n{label}:\n")))
}

/// Only such a jump loads both `rsp` and `rbp` and then goes elsewhere.
fn land_jumps(function: &mut [Line]) {
    let (mut has_rsp, mut has_rbp) = (false, false);
    for line in function {
        has_rsp |= line.copied_to("rsp").is_some();
        has_rbp |= line.copied_to("rbp").is_some_and(|source| source != "rsp");
        if line.is("jmp") && has_rsp && has_rbp {
            line.mended = Some(format!("\tcall\t__stacklet_landed\n\t{}\n", line.code));
        }
        if line.code.starts_with('j')
            || ["jmp", "call", "ret", "leave"].iter().any(|it| line.is(it))
        {
            (has_rsp, has_rbp) = (false, false);
        }
    }
}

/// Without exceptions, `pthread_cleanup_push` is a `sigsetjmp`, and glibc jumps back to it by a
/// function of its own that cannot be replaced.
fn land_cleanup_jumps(function: &mut [Line]) {
    if !function
        .iter()
        .any(|it| it.code.contains("__pthread_unwind_next"))
    {
        return;
    }
    for line in function {
        if line.is("call") && line.code.contains("__sigsetjmp") {
            line.mended = Some(format!("\t{}\n\tcall\t__stacklet_landed\n", line.code));
        }
    }
}

/// A function with an alloca sets up `rbp`, after its own check and before any other.
fn ask_for_alloca_limit(function: &mut [Line]) {
    let allocates = |line: &Line| ALLOCATORS.iter().any(|name| line.code.contains(name));
    if !function.iter().any(allocates) {
        return;
    }
    let body = function
        .iter_mut()
        .skip_while(|it| !it.writes("push", "rbp"));
    for line in body {
        let limit = LIMIT[usize::from(line.is_intel)];
        if line.code.starts_with('.') || !line.code.contains(limit) {
            continue;
        }
        // The answer is left under rsp. Only a comparison can do without the flags.
        let (ask, offset) = match line.is("cmp") {
            true => ("call\t__stacklet_alloca_limit", -16),
            false => ("pushfq\n\tcall\t__stacklet_alloca_limit\n\tpopfq", -24),
        };
        let answer = match line.is_intel {
            true => format!("{offset}[rsp]"),
            false => format!("{offset}(%rsp)"),
        };
        line.mended = Some(format!(
            "\t{ask}\n\t{}\n",
            line.code.replace(limit, &answer)
        ));
    }
}

/// A variadic function's check leaves the address of the stack arguments in `r11`. But gcc then
/// finds the GOT by way of `r11`, and when optimising it deletes the check's work as unused. Nothing
/// else shows that the function was variadic, so all that find the GOT so get that address.
fn spare_the_arguments_address(function: &mut [Line]) {
    let loads_distance =
        |line: &Line| line.writes("movabs", "r11") && line.code.contains("_GLOBAL_OFFSET_TABLE_-");
    if !function.iter().any(loads_distance) {
        return;
    }
    let finds_arguments = |line: &Line| {
        let above_rbp = ["24(%rbp)", "24[rbp]", "[rbp+24]"];
        line.writes("lea", "r11") && above_rbp.contains(&line.operands().1)
    };
    let is_deleted = !function.iter().any(finds_arguments);
    let (mut is_loaded, mut is_checked, mut is_in_split) = (false, false, false);
    for line in function {
        let lea = |register: &str, offset: &str, base: &str| match line.is_intel {
            true => format!("\tlea\t{register}, {offset}[{base}]\n"),
            false => format!("\tleaq\t{offset}(%{base}), %{register}\n"),
        };
        let followed_by = |code: String| is_deleted.then(|| format!("\t{}\n{code}", line.code));
        is_in_split |= line.code.contains("__morestack_large_model");
        let mended = if loads_distance(line) {
            is_loaded = true;
            Some(String::new())
        } else if is_loaded && line.is("add") && line.operands().1 == "r11" {
            is_loaded = false;
            let find_got = |register| lea(register, "_GLOBAL_OFFSET_TABLE_", "rip");
            // Where gcc keeps the address in memory, that word holds r11 for a moment.
            let [save, swap] = ["\tmov", "\txchg"].map(|it| line.code.replacen("add", it, 1));
            Some(match line.code.contains(['(', '[']) {
                true => format!("{save}\n{}{swap}\n", find_got("r11")),
                false => find_got(line.operands().0),
            })
        } else if !is_checked && line.is("cmp") && line.code.contains(LIMIT[1]) {
            is_checked = true;
            followed_by(lea("r11", "8", "rsp"))
        } else if is_in_split && line.is("ret") {
            is_in_split = false;
            followed_by(lea("r11", "24", "rbp"))
        } else {
            None
        };
        // A function without a check has its first comparison in an alloca, which is mended already.
        line.mended = line.mended.take().or(mended);
    }
}
