//! Stack maps and patch points: `stacklet maps`, the macros, live values, patching and the examples.

mod backtrace_guest;

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use backtrace_guest::{build, rust};
use qemu_tests::{Guest, Outcome, root, stacklet};
use serde_json::Value;

/// Plain, under stress, on four CPUs, and both.
fn every_way(guest: impl Fn(bool) -> Guest) -> Vec<Outcome> {
    let on_cpus =
        |guest: Guest| ["1", "4"].map(|cpus| guest.clone().options(["--cpus", cpus]).passes());
    [false, true]
        .into_iter()
        .map(guest)
        .flat_map(on_cpus)
        .collect()
}

fn example(name: &str, stress: bool) -> Guest {
    let source = format!("examples/{name}.rs");
    let arguments = Vec::from_iter([&*source].into_iter().chain(stress.then_some("--stress")));
    Guest::new(build(&format!("{name}-{stress}.elf"), &arguments)).stress(stress)
}

#[test]
fn the_collector_moves_roots_on_a_hundred_segments() {
    for outcome in every_way(|stress| example("collector", stress)) {
        let report = outcome
            .stdout
            .strip_prefix("updated 3612 roots on ")
            .expect("a report");
        let (segments, rest) = report.split_once(' ').unwrap();
        assert!(segments.parse::<u32>().unwrap() >= 100, "{outcome}");
        assert!(
            rest.contains("kept 3612 of 7224") && rest.ends_with("lists intact\n"),
            "{outcome}"
        );
    }
}

#[test]
fn the_inline_cache_is_patched_and_then_invalidated() {
    for outcome in every_way(|stress| example("inline_cache", stress)) {
        for line in [
            "600 calls needed 1 lookup\n",
            "the fallback takes over at item 600 of 1000, with the sum 1797000\n",
            "the sum is 4035600, after 401 lookups\n",
        ] {
            assert!(outcome.stdout.contains(line), "{outcome}");
        }
    }
}

#[test]
fn live_values_of_every_kind_are_read_and_written() {
    every_way(|stress| rust("values", stress));
}

#[test]
fn points_are_patched_and_functions_invalidated() {
    every_way(|stress| rust("patching", stress));
}

#[test]
fn patching_is_safe_while_threads_run_the_code() {
    every_way(|stress| rust("race", stress));
}

#[test]
fn text_is_read_only_again_after_a_patch() {
    let outcome = rust("read-only", false).run();
    let fault = format!("page fault writing {}", outcome.stdout.trim());
    assert!(outcome.stdout.starts_with("0xffffffff8"), "{outcome}");
    outcome.failed(134, &[&fault]);
}

#[test]
fn c_has_the_same_through_clang() {
    for (flags, stress) in [
        ("-O0", false),
        ("-O2", false),
        ("-O2", true),
        ("-Os", false),
    ] {
        let outcome = Guest::new("debug/stackmap.c")
            .cc("clang", flags)
            .stress(stress)
            .passes();
        assert!(
            outcome
                .stderr
                .contains("main at qemu-tests/guests/debug/stackmap.c:"),
            "{outcome}"
        );
    }
    Guest::new("debug/stackmap.c")
        .cc("gcc", "-O2")
        .run()
        .failed(125, &["build with --cc clang"]);
}

#[test]
fn what_would_crash_llvm_is_refused_by_name() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("bad.c");
    for (statement, complaint) in [
        ("STACKLET_STACKMAP(n, 0)", "its id must be a constant"),
        ("STACKLET_STACKMAP(1, n)", "its size must be a constant"),
        ("STACKLET_STACKMAP(1, -1)", "65536 is the most"),
        (
            "STACKLET_PATCHPOINT(1, 12, main, 0)",
            "reserves 12 bytes, and its call needs 13",
        ),
        (
            "STACKLET_PATCHPOINT(1, 13, v, 0)",
            "must be a function's name or null",
        ),
        (
            "STACKLET_PATCHPOINT(1, 13, main, 2, n)",
            "counts 2 arguments, but has only 1",
        ),
    ] {
        let source =
            format!("#include <stacklet/stackmap.h>\nint main(int n, char **v) {{ {statement}; }}");
        std::fs::write(&file, source).unwrap();
        Guest::new(&file)
            .cc("clang", "-O2")
            .run()
            .failed(125, &["in `main`", complaint]);
    }
}

/// One of LLVM's tools, by its newest numbered name or its plain one.
fn llvm(tool: &str) -> Command {
    let mut names = (14..40)
        .rev()
        .map(|major| format!("{tool}-{major}"))
        .chain([tool.into()]);
    let name = names.find(|name| Command::new(name).arg("--version").output().is_ok());
    Command::new(name.unwrap_or_else(|| panic!("{tool} is missing; run scripts/setup test")))
}

/// An object with the stack maps of points.ll. Each `suffix` gives other names and constants.
fn object(folder: &Path, suffix: u32) -> PathBuf {
    let source = std::fs::read_to_string(root().join("qemu-tests/guests/debug/points.ll")).unwrap();
    // LLVM by itself crashes on a conversion after a patch point.
    let source = source
        .replace("fptosi double", "bitcast double")
        .replace("486895", &format!("48689{suffix}"));
    let names = [
        "hold",
        "dynamic",
        "relocate",
        "any_register",
        "identity",
        "oddities",
    ];
    let rename =
        |source: String, name| source.replace(&format!("@{name}("), &format!("@{name}{suffix}("));
    let (ir, object) = (folder.join("points.ll"), folder.join(format!("{suffix}.o")));
    std::fs::write(&ir, names.into_iter().fold(source, rename)).unwrap();
    let mut llc = llvm("llc");
    llc.args([
        "-filetype=obj",
        "-relocation-model=static",
        "-code-model=kernel",
        "-function-sections",
    ]);
    Outcome::of(llc.arg(ir).arg("-o").arg(&object)).failed(0, &[]);
    object
}

fn maps(file: &Path) -> Value {
    let outcome = Outcome::of(stacklet().args(["maps", "--json"]).arg(file)).failed(0, &[]);
    serde_json::from_str(&outcome.stdout).unwrap()
}

fn list<'a>(value: &'a Value, key: &str) -> &'a [Value] {
    value[key].as_array().unwrap()
}

/// Our JSON in the words of `llvm-readobj --stackmap`, without the functions' addresses.
fn as_readobj(maps: &Value) -> [String; 2] {
    let [mut functions, mut records] = [String::new(), String::new()];
    for function in list(maps, "functions") {
        let size = function["stack_size"].as_u64().unwrap_or(u64::MAX);
        let count = &function["record_count"];
        writeln!(
            functions,
            "stack size: {size}, callsite record count: {count}"
        )
        .unwrap();
    }
    for record in list(maps, "records") {
        let (locations, live_outs) = (list(record, "locations"), list(record, "live_outs"));
        writeln!(
            records,
            "Record ID: {}, instruction offset: {}",
            record["id"], record["offset"]
        )
        .unwrap();
        writeln!(records, "{} locations:", locations.len()).unwrap();
        for (number, location) in (1..).zip(locations) {
            let [register, offset, value] =
                ["register", "offset", "value"].map(|key| &location[key]);
            let place = match location["kind"].as_str().unwrap() {
                "register" => format!("Register R#{register}"),
                "direct" => format!("Direct R#{register} + {offset}"),
                "indirect" => format!("Indirect [R#{register} + {offset}]"),
                "constant" => format!("Constant {}", value.as_i64().unwrap() as u32),
                "constant_index" => format!("ConstantIndex #{} ({value})", location["index"]),
                other => panic!("{other}"),
            };
            writeln!(records, "#{number}: {place}, size: {}", location["size"]).unwrap();
        }
        let registers = live_outs
            .iter()
            .map(|it| format!("R#{} ({}-bytes) ", it["register"], it["size"]));
        writeln!(
            records,
            "{} live-outs: [ {}]",
            live_outs.len(),
            String::from_iter(registers)
        )
        .unwrap();
    }
    [functions, records]
}

/// What `llvm-readobj` says of the functions and of the records. It reads only a first table.
fn readobj(file: &Path) -> [String; 2] {
    let text = Outcome::of(llvm("llvm-readobj").arg("--stackmap").arg(file))
        .failed(0, &[])
        .stdout;
    let functions = text
        .lines()
        .filter_map(|line| Some(&line[line.find("stack size")?..]));
    let records = text
        .lines()
        .map(str::trim)
        .skip_while(|line| !line.starts_with("Record ID"));
    [Vec::from_iter(functions), Vec::from_iter(records)].map(|lines| lines.join("\n") + "\n")
}

#[test]
fn maps_agrees_with_llvm_readobj_on_objects_and_on_an_image() {
    let folder = tempfile::tempdir().unwrap();
    let objects = [1, 2].map(|suffix| object(folder.path(), suffix));
    let expected = objects.each_ref().map(|object| readobj(object));
    for (object, expected) in objects.iter().zip(&expected) {
        assert_eq!(&as_readobj(&maps(object)), expected);
    }
    let [functions, records] = &expected[0];
    assert!(
        functions.contains(&u64::MAX.to_string()),
        "no dynamic frame"
    );
    for kind in [
        "Register",
        "Direct",
        "Indirect",
        "Constant ",
        "ConstantIndex",
        "-bytes",
    ] {
        assert!(records.contains(kind), "no {kind}");
    }

    let image = folder.path().join("image");
    let mut build = stacklet();
    build
        .args(["build", "examples/hello.c"])
        .args(&objects)
        .arg("-o")
        .arg(&image);
    Outcome::of(&mut build).failed(0, &[]);
    let back_to_back = [0, 1].map(|part| format!("{}{}", expected[0][part], expected[1][part]));
    assert_eq!(as_readobj(&maps(&image)), back_to_back);

    for file in [&objects[1], &image] {
        let text = Outcome::of(stacklet().arg("maps").arg(file))
            .failed(0, &[])
            .stdout;
        let (_, dynamic) = text
            .split_once("dynamic2 at 0x")
            .expect("the function is named");
        assert!(
            dynamic.contains(", dynamic frame\n  record 11 at offset "),
            "{text}"
        );
    }
}

#[test]
fn maps_says_what_is_wrong_with_a_file() {
    let folder = tempfile::tempdir().unwrap();
    let whole = std::fs::read(object(folder.path(), 1)).unwrap();
    let header = b"\x03\0\0\0\x06\0\0\0\x01\0\0\0\x08\0\0\0";
    let table = whole
        .windows(header.len())
        .position(|bytes| bytes == header)
        .unwrap();
    let with = |offset: usize, byte: u8| {
        let mut bytes = whole.clone();
        bytes[table + offset] = byte;
        bytes
    };
    let file = folder.path().join("bad.o");
    for (bytes, complaint) in [
        (with(0, 2), "has version 2"),
        (with(7, 1), "ends within the entry at byte 16"),
        (with(12, 9), "disagree on the number of records"),
        (
            whole[..whole.len() / 2].to_vec(),
            "no whole 64-bit ELF file",
        ),
        (Vec::new(), "no whole 64-bit ELF file"),
    ] {
        std::fs::write(&file, bytes).unwrap();
        let outcome = Outcome::of(stacklet().arg("maps").arg(&file));
        assert_eq!(outcome.failed(125, &["bad.o", complaint]).stdout, "");
    }
    assert_eq!(
        maps(Path::new("/bin/sh")),
        serde_json::json!({"functions": [], "records": []})
    );
}
