//! What has no bound, and what no repair can mend.

use crate::fixture::{Image, Link};

#[track_caller]
pub fn assert_says(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in:\n{text}");
    }
}

/// Unchecked functions `g` that have no bound, and the reason that the proof gives.
const UNBOUNDED: [(&str, &str); 10] = [
    ("function g; jz 1f; call g; 1: ret", "recurses"),
    (
        "function g; jz 1f; call h; 1: ret; function h; jmp g",
        "recurses",
    ),
    (
        "function g; call rdi; ret; data .quad g; function h; call g; ret; data .quad h",
        "recurses",
    ),
    (
        "function g; push rbp; mov rbp, rsp; sub rsp, rdi; leave; ret",
        "does not check",
    ),
    (
        "function g; push rbp; mov rbp, rsp; 1: push rax; dec edi; jnz 1b; leave; ret",
        "does not check",
    ),
    (
        "function g; 1: jz 2f; push rax; call f; jmp 1b; 2: ud2; ret",
        "does not check",
    ),
    (
        "function g; mov rbx, rsp; mov rsp, rdi; call f; mov rsp, rbx; ret",
        "cannot follow",
    ),
    (
        "function g; mov rax, rsp; mov rsp, rdi; mov [rsp], rax; mov rsp, rax; ret",
        "cannot follow",
    ),
    ("function g; push rdi; ret", "stack pointer moved"),
    ("function g; .byte 0x06; ret", "not known code"),
];

#[test]
fn what_has_no_bound_is_refused_until_it_has_the_large_stack() {
    for (source, cause) in UNBOUNDED {
        let image = Image::of(&format!("checked f; call g; ret; {source}"));
        assert_says(&image.refusal(), &["has no bound", cause]);
        let report = image.repaired().report().to_string();
        // A cycle through pointers is cut by their thunks, and needs no large stack.
        if !source.contains(".quad") {
            assert_says(
                &report,
                &["large stack of 65536 bytes", "g: its chain", cause],
            );
        }
    }
}

#[test]
fn a_refusal_has_names_lines_and_bytes() {
    let source = "
        void _ZN6kernel5inner17h0123456789abcdefE(void) { volatile char b[3000]; b[0] = 0; }
        void outer(void) { volatile char b[2000]; _ZN6kernel5inner17h0123456789abcdefE(); b[0] = 0; }";
    let link = Link::new().compile("deep.c", source, "gcc -c -g -O0 -mno-red-zone");
    let link = link.assemble("function handler; note 2, 4096; call outer; iretq");
    let refusal = link.image().repaired().refusal();
    let parts = [
        "`handler` needs 5040 bytes",
        "4096 bytes",
        "2016  outer at ",
        "deep.c:3",
    ];
    assert_says(&refusal, &parts);
    assert_says(&refusal, &["3016  kernel::inner at ", "deep.c:2"]);
}

#[test]
fn recursion_on_a_fixed_stack() {
    let image = Image::of("function f; note 2, 1 << 20; call g; ud2; function g; call g; ret");
    assert_says(
        &image.repaired().refusal(),
        &["has no bound", "no large stack", "8  g", "recurses"],
    );
}

#[test]
fn a_frame_of_over_2_gib_is_refused_from_llvm_only() {
    let source = "void use(void *); void huge(void) { char b[3000000000]; use(b); }";
    let image = |compiler| {
        let command = format!("{compiler} -c -g -O2 -fsplit-stack -mcmodel=kernel -fno-pie");
        Link::new()
            .compile("huge.c", source, &command)
            .image()
            .repaired()
    };
    assert_says(
        &image("clang-22").refusal(),
        &["`huge` at ", "huge.c:1", "over 2 GiB"],
    );
    image("gcc").report();
}

#[test]
fn conventions_that_do_not_return_plainly() {
    for exit in ["iretq", "ret 16"] {
        let image = Image::of(&format!("checked f; {exit}")).repaired();
        assert_says(&image.refusal(), &["`f` at ", "calling convention"]);
    }
}

#[test]
fn a_checked_function_that_lowers_rsp_without_a_check() {
    let image = Image::of("checked f; push rbp; mov rbp, rsp; sub rsp, rdi; leave; ret");
    assert_says(
        &image.repaired().refusal(),
        &["`f` has no bound", "does not check"],
    );
}

#[test]
fn an_alloca_check_covers_its_own_size_once() {
    let image = |lower: &str| {
        let source = format!(
            "checked f; push rbp; mov rbp, rsp; mov [rbp - 8], rdi; mov rax, rsp; sub rax, rdi
             cmp rax, fs:[0x70]; jb 1f; {lower}; 1: leave; ret"
        );
        Image::of(&source).repaired()
    };
    for sound in [
        "sub rsp, rdi",
        "mov rsp, rax",
        "mov rcx, [rbp - 8]; sub rsp, rcx",
    ] {
        image(sound).report();
    }
    for unsound in [
        "sub rsp, rsi",
        "inc rdi; sub rsp, rdi",
        "sub rsp, rdi; sub rsp, rdi",
        "sub rax, rsi; mov rsp, rax",
    ] {
        image(unsound).refusal();
    }
}

#[test]
fn a_check_that_is_branched_on_the_wrong_way_covers_nothing() {
    let source = "
        checked f; call g; ret
        function g; lea r11, [rsp - 4000]; cmp r11, fs:[0x70]; jb 1f; ret
        1: sub rsp, 4000; add rsp, 4000; ret";
    assert_says(&Image::of(source).refusal(), &["needs 4008 bytes"]);
}

#[test]
fn many_faults_are_counted() {
    let source: String = (0..20).map(|n| format!("checked f{n}; iretq\n")).collect();
    assert_says(
        &Image::of(&source).refusal(),
        &["`f7`", "12 more functions"],
    );
}
