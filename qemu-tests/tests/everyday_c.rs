//! C as people bring it: their flags, their headers, and their ways with arrays.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use qemu_tests::{COMPILERS, Guest, Outcome, root};
use tempfile::TempDir;

fn source(name: &str) -> PathBuf {
    root().join("qemu-tests/guests/command").join(name)
}

/// A program of one file, with the folder that it lasts as long as.
fn program(text: &str) -> (Guest, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("main.c"), text).unwrap();
    (Guest::new(folder.path().join("main.c")), folder)
}

/// Has the host's gcc make `product`.
fn gcc(source: &Path, flags: &str, product: &Path) {
    let mut gcc = Command::new("gcc");
    gcc.arg(source).args(flags.split(' '));
    Outcome::of(gcc.arg("-o").arg(product)).failed(0, &[]);
}

const SUM: &str = r#"#include <stdio.h>
int main(int argc, char **argv) {
    long sum = 0, *volatile into = &sum;
    #pragma omp parallel for reduction(+:sum)
    for (int i = 0; i < 100; i++) sum += i;
    printf("%ld\n", *into);
}"#;

#[test]
fn a_flag_that_cannot_work_is_refused_by_its_own_name() {
    let (sum, _folder) = program(SUM);
    for (compiler, flags, name) in [
        ("gcc", "-O2 -pg", "-pg"),
        ("gcc", "-pg -mfentry", "-pg"),
        ("clang", "-pg", "-pg"),
        ("gcc", "--coverage", "--coverage"),
        ("clang", "--coverage", "--coverage"),
        ("gcc", "-fprofile-generate=data", "-fprofile-generate=data"),
        ("gcc", "-fopenmp", "-fopenmp"),
        ("clang", "-fopenmp", "-fopenmp"),
        ("gcc", "-fsanitize=undefined,address", "-fsanitize=address"),
        ("clang", "-fsanitize=address", "-fsanitize=address"),
        ("gcc", "-fsanitize=thread", "-fsanitize=thread"),
        ("gcc", "-m32", "-m32"),
    ] {
        let refusal = format!("stacklet: {name} cannot work in the kernel: ");
        let outcome = sum
            .clone()
            .cc(compiler, flags)
            .run()
            .failed(125, &[&refusal]);
        assert!(!outcome.stderr.contains("undefined symbol"), "{outcome}");
    }
}

#[test]
fn such_a_flag_is_also_found_in_an_object_and_in_a_file_of_flags() {
    let (sum, folder) = program(SUM);
    let [source, object, flags] = ["main.c", "main.o", "flags"].map(|it| folder.path().join(it));
    gcc(&source, "-c -fPIC -fopenmp", &object);
    Guest::new(object)
        .run()
        .failed(125, &["built with -fopenmp"]);
    fs::write(&flags, "-O1\r\n-pg\r\n").unwrap();
    let from_file = sum.cc("gcc", &format!("@{}", flags.display()));
    from_file.run().failed(125, &["-pg cannot work"]);
}

#[test]
fn flags_that_need_no_library_work_and_those_without_effect_are_named() {
    let (sum, _folder) = program(SUM);
    let flags = "-finstrument-functions -fstack-clash-protection -flto -Wl,-z,now -fno-split-stack";
    let outcome = sum.cc("gcc", flags).passes();
    assert_eq!(outcome.stdout, "4950\n");
    let named: Vec<String> = flags
        .split(' ')
        .skip(1)
        .map(|it| format!("stacklet: {it} "))
        .collect();
    outcome.failed(0, &Vec::from_iter(named.iter().map(String::as_str)));

    // It has no pragma, and so calls nothing.
    Guest::example("hello.c").cc("gcc", "-fopenmp").passes();
}

#[test]
fn undefined_behaviour_is_reported_with_its_place() {
    let text = fs::read_to_string(source("undefined.c")).unwrap();
    let expected = (1..).zip(text.lines()).filter_map(|(number, line)| {
        let words = line.split_once("; /* ")?.1.strip_suffix(" */")?;
        Some((format!("undefined.c:{number}:"), words))
    });
    let flags = "-O1 -w -fsanitize=undefined,float-cast-overflow,float-divide-by-zero";
    for compiler in COMPILERS {
        let guest = || Guest::new(source("undefined.c"));
        let outcome = guest().cc(compiler, flags).passes();
        assert_eq!(outcome.stdout, "-2147483648\nwent on\n");
        for (place, words) in expected.clone() {
            let lines = outcome.stderr.lines();
            let reports = lines.filter(|it| it.contains(&place) && it.contains(words));
            assert_eq!(reports.count(), 1, "{place} {words}\n{outcome}");
        }
        let strict = guest().cc(compiler, &format!("{flags} -fno-sanitize-recover=all"));
        let words = ["signed integer overflow", "main at"];
        assert_eq!(strict.run().failed(134, &words).stdout, "");
    }
    assert_eq!(expected.count(), 17);
}

#[test]
fn native_means_the_guests_cpu() {
    // The compiler's idea of the CPU, beside the CPU's own.
    let (guest, _folder) = program(
        r#"#include <cpuid.h>
        #include <stdio.h>
        #define IS(macro) (#macro[0] == '1')
        #define HAS(macro, bit) IS(macro) == !!(ebx & bit)
        int main(void) {
            unsigned eax, ebx, ecx, edx;
            __cpuid_count(7, 0, eax, ebx, ecx, edx);
            printf("%d%d%d%d%d", HAS(__AVX2__, bit_AVX2), HAS(__BMI2__, bit_BMI2), HAS(__SHA__, bit_SHA),
                HAS(__RDSEED__, bit_RDSEED), HAS(__AVX512F__, bit_AVX512F));
        }"#,
    );
    for compiler in COMPILERS {
        let outcome = guest.clone().cc(compiler, "-O3 -march=native").passes();
        assert_eq!(outcome.stdout, "11111");
    }
}

#[test]
fn an_instruction_that_the_guest_lacks_is_named() {
    let (guest, _folder) = program(
        "int main(int argc, char **argv) {
            if (argc > 1) __builtin_trap();
            __asm__ volatile(\"vpmullq %zmm0, %zmm0, %zmm0\");
        }",
    );
    let words = ["lacks the instruction `vpmullq`, of AVX-512 DQ", "main.c:3"];
    guest.run().failed(134, &words);
    let trap = guest.args(["trap"]).run().failed(134, &["invalid opcode"]);
    assert!(!trap.stderr.contains("lacks"), "{trap}");
}

#[test]
fn fenv_and_threads_do_as_glibcs() {
    let folder = tempfile::tempdir().unwrap();
    let native = folder.path().join("native");
    for name in ["fenv.c", "threads.c"] {
        let flags = "-O1 -frounding-math -lm";
        gcc(&source(name), flags, &native);
        let glibc = Outcome::of(&mut Command::new(&native)).failed(0, &[]);
        for cpus in ["1", "2"] {
            let guest = Guest::new(source(name)).cc("gcc", flags);
            let outcome = guest.options(["--cpus", cpus]).passes();
            assert_eq!(outcome.stdout, glibc.stdout);
            assert!(outcome.stat("segments_allocated") > 3, "{outcome}");
        }
    }
    let unmasked = Guest::new(source("fenv.c")).cc("gcc", "-O1 -frounding-math");
    unmasked
        .args(["trap"])
        .run()
        .failed(134, &["x87 exception"]);
}

#[test]
fn unmodified_quickjs_recurses_and_rounds() {
    let crates = Path::new(env!("CARGO_TARGET_TMPDIR")).join("quickjs");
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["vendor", "--locked", "--respect-source-config"]);
    Outcome::of(cargo.arg(&crates).current_dir(source("quickjs"))).failed(0, &[]);
    let quickjs = crates.join("libquickjs-sys/embed/quickjs");

    let (main, _folder) = program(
        r#"#include <quickjs.h>
        #include <string.h>
        int main(int argc, char **argv) {
            JSRuntime *runtime = JS_NewRuntime();
            JS_SetMaxStackSize(runtime, 0);
            JSContext *context = JS_NewContext(runtime);
            puts(JS_ToCString(context, JS_Eval(context, argv[1], strlen(argv[1]), "argument", 0)));
        }"#,
    );
    let files = ["quickjs.c", "libregexp.c", "libunicode.c", "cutils.c"];
    let flags = format!(
        r#"-w -D_GNU_SOURCE '-DCONFIG_VERSION=""' '-I{}'"#,
        quickjs.display()
    );
    let guest = files
        .map(|name| quickjs.join(name))
        .iter()
        .fold(main, Guest::with);
    // `toFixed` finds a tie by printing in two rounding modes.
    let script = "const d = n => n ? 1 + d(n - 1) : 0; [d(30000), 2.5.toFixed(0), 2.25.toFixed(1)]";
    let outcome = guest.cc("gcc", &flags).args([script]).passes();
    assert_eq!(outcome.stdout, "30000,3,2.3\n");
    assert!(outcome.stat("peak_stack_bytes") > 8 << 20, "{outcome}");
}

#[test]
fn the_fortified_strlcpy_and_strlcat_copy_or_abort() {
    // What the headers of glibc 2.38 turn the two into.
    let (guest, _folder) = program(
        r#"#include <stdio.h>
        size_t __strlcpy_chk(char *, const char *, size_t, size_t), __strlcat_chk(char *, const char *, size_t, size_t);
        int main(int argc, char **argv) {
            char to[8];
            printf("%zu ", __strlcpy_chk(to, "abcdef", argc == 2 ? 9 : 4, sizeof to));
            printf("%zu %s", __strlcat_chk(to, "uvwxyz", argc == 3 ? 9 : 8, sizeof to), to);
        }"#,
    );
    assert_eq!(guest.passes().stdout, "6 9 abcuvwx");
    for (arguments, before) in [(&["copy"][..], ""), (&["copy", "append"], "6 ")] {
        let outcome = guest.clone().args(arguments).run();
        assert_eq!(outcome.failed(134, &["buffer overflow"]).stdout, before);
    }
}

#[test]
fn arrays_in_loops_do_not_pile_up_beside_allocas() {
    for (compiler, flags) in [
        ("gcc", "-O0"),
        ("gcc", "-O2"),
        ("gcc", "-Os -g0 -masm=intel"),
        ("gcc", "-O3 -funroll-loops -fPIC"),
        ("gcc", "-O2 -mcmodel=large"),
    ] {
        let guest = Guest::new(source("arrays.c")).cc(compiler, flags);
        let limits = ["--budget", "4M", "--max-segment", "16K"];
        let outcome = guest.options(limits).passes();
        assert!(outcome.stat("alloca_heap_blocks") >= 7000, "{outcome}");
    }
}

#[test]
fn arrays_that_pile_up_in_a_prebuilt_object_are_explained() {
    let folder = tempfile::tempdir().unwrap();
    let object = folder.path().join("arrays.o");
    gcc(&source("arrays.c"), "-c -O1 -fPIC -fsplit-stack", &object);
    let guest = Guest::new(object).options(["--budget", "4M", "--max-segment", "16K"]);
    guest
        .run()
        .failed(134, &["alloca_before", "array in a loop"]);
}
