//! What LLVM cannot check is refused, by name and line.

use qemu_tests::{Outcome, stacklet};
use tempfile::TempDir;

fn build(file: &str, source: &str) -> Outcome {
    let folder = TempDir::new().unwrap();
    std::fs::write(folder.path().join(file), source).unwrap();
    let arguments = ["build", "--cc", "clang", file, "-o", "image"];
    Outcome::of(stacklet().current_dir(&folder).args(arguments))
}

/// A program with `definition` on its second line.
fn build_c(definition: &str) -> Outcome {
    let main = "int main(void) { return keep != 0; }";
    let source = format!("void *volatile keep;\n{definition}\n{main}\n");
    build("odd.c", &source)
}

#[test]
fn conventions_that_keep_scratch_registers() {
    for convention in ["preserve_most", "preserve_all", "no_caller_saved_registers"] {
        let definition = format!("__attribute__(({convention})) void odd(void) {{ keep = 0; }}");
        build_c(&definition).failed(125, &["`odd` (odd.c:2)", convention]);
    }
}

#[test]
fn interrupt_handlers_have_no_check_and_may_call_none() {
    let handler = |more, body| {
        format!("void work(void); __attribute__((interrupt, retain{more})) void odd(void *frame) {{ {body} }}
                 __attribute__((noinline)) void work(void) {{ volatile char used[64]; used[0] = 0; }}")
    };
    for more in ["", ", no_split_stack"] {
        build_c(&handler(more, "")).failed(0, &[]);
    }
    build_c(&handler("", "work(); work();")).failed(125, &["handler `odd`", "no guard"]);
}

#[test]
fn conventions_that_only_ir_has() {
    for convention in ["tailcc", "swifttailcc", "ghccc", "coldcc", "cxx_fast_tlscc"] {
        let source = format!("define {convention} void @_ZN5outer5innerE() {{\n ret void\n}}\n");
        build("odd.ll", &source).failed(125, &["`outer::inner`", convention]);
    }
}

#[test]
fn frames_of_2_gib() {
    let function = |bytes: u64| format!("void odd(void) {{ char a[{bytes}]; keep = a; }}");
    build_c(&function(2047 << 20)).failed(0, &[]);
    for bytes in [2 << 30, (4 << 30) + 16] {
        let size = format!("{bytes} bytes");
        build_c(&function(bytes)).failed(125, &["`odd` (odd.c:2)", &size]);
    }
}

#[test]
fn ir_that_crashes_llvm() {
    let source = "define void @odd(target(\"unknown\") %value) {\n ret void\n}\n";
    build("odd.ll", source).failed(125, &["LLVM"]);
}
