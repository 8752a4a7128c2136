//! Other people's kernels: handlers, start-up code, context switches, `%gs` and other addresses.

use iced_x86::Register;
use stacklet_proof::{Kernel, adopt};

use crate::fixture::{CHECK, Image, Link, RESERVE};
use crate::refusals::assert_says;

/// What the CPU pushes.
const FRAME: i64 = 56;
/// What a call of the guard costs, with its return address.
const GUARD: i64 = 24;

/// What `stacklet-ld` and `stacklet-port` add.
const PORT: &str = r#"
    .globl __stacklet_is_port; __stacklet_is_port = 1
    .section .stacklet.proof, ""; .zero 24 * 8
    function stacklet_boot; ret
    .section .text.stacklet.port, "ax"
    .globl __stacklet_guard, stacklet_switch_to
    .type __stacklet_guard, @function; .type stacklet_switch_to, @function
    __stacklet_guard: push rbp; mov rbp, rsp; pushfq; note 1, 0; mov rsp, rax; call r11; leave; ret
    stacklet_switch_to: ret; .size stacklet_switch_to, 1
    function boot; call stacklet_boot; ud2
"#;
const AT_GS: &str = ".globl __stacklet_gs_offset; __stacklet_gs_offset = -64";

fn port(source: &str) -> Image {
    told(source, Kernel::default())
}

fn told(source: &str, kernel: Kernel) -> Image {
    adopted(Image::of(&format!("{PORT}\n{source}")), &kernel)
}

fn adopted(mut image: Image, kernel: &Kernel) -> Image {
    assert_eq!(adopt(&mut image.0, kernel).unwrap(), [""; 0]);
    image.repaired()
}

fn entry(name: &str, stack: Option<u64>) -> Kernel {
    let entries = vec![(name.to_owned(), stack)];
    Kernel {
        entries,
        ..Kernel::default()
    }
}

/// Whether the word at `table` still leads to `name` itself.
fn is_direct(image: &Image, name: &str) -> bool {
    image.word(image.address("table")) == image.address(name)
}

#[test]
fn a_handler_on_the_current_stack_counts_into_every_chain() {
    let image = |frame: i64, handler: i64| {
        Image::of(&format!(
            "checked f; sub rsp, {frame}; add rsp, {frame}; ret
             function h; sub rsp, {handler}; add rsp, {handler}; iretq; data table: .quad h"
        ))
    };
    let fits = RESERVE - FRAME - 104;
    assert_eq!(image(fits, 104).report().needed(), RESERVE as u64);
    for over in [image(fits + 8, 104), image(fits, 112)] {
        assert_says(&over.refusal(), &["`f` needs 520 bytes"]);
        let repaired = over.repaired();
        assert!(is_direct(&repaired, "h"));
        assert_says(
            &repaired.report().to_string(),
            &["Handlers: 1", "the CPU's frame"],
        );
    }
    // A handler that starts on an empty segment may itself be interrupted.
    assert_eq!(
        image(0, 1000).repaired().report().reserve(),
        2 * (1000 + FRAME) as u64
    );
}

#[test]
fn checks_are_not_skipped_into_the_room_for_a_handler() {
    let source = "checked f; sub rsp, 200; site: call g; add rsp, 200; ret
                  checked g; sub rsp, 200; add rsp, 200; ret
                  function h; sub rsp, 200; add rsp, 200; iretq; data .quad h";
    let image = Image::of(source).elided();
    assert_eq!(image.target("site"), image.address("g"));
    image.report();
}

#[test]
fn stubs_are_found_through_labels_and_jumps_and_their_calls_are_guarded() {
    let image = port(
        ".text; stub: push 0; jmp common
         common: push rax; site: call trap; pop rax; add rsp, 8; iretq
         data table: .quad stub; checked trap; ret",
    );
    assert!(is_direct(&image, "stub") && image.is_thunk(image.target("site")));
    let [lea, jump] = [0, 1].map(|index| image.code(image.target("site")).nth(index).unwrap());
    assert_eq!(lea.ip_rel_memory_address(), image.address("trap"));
    assert_eq!(jump.near_branch_target(), image.address("__stacklet_guard"));
    let counted = format!("counts {} bytes for the deepest, stub.", FRAME + 16 + GUARD);
    assert_says(&image.report().to_string(), &[&counted]);
}

#[test]
fn a_system_call_is_followed_onto_the_kernels_stack() {
    let image = port(
        "function entry; swapgs; mov gs:[8], rsp; mov rsp, gs:[0]; sub rsp, 160; site: call serve
         add rsp, 160; mov rsp, gs:[8]; swapgs; sysretq
         data table: .quad entry; checked serve; ret",
    );
    assert!(is_direct(&image, "entry") && image.is_thunk(image.target("site")));
    assert_says(
        &image.report().to_string(),
        &[&format!("counts {} bytes", FRAME + 160 + GUARD)],
    );
}

#[test]
fn a_call_that_cannot_be_guarded_is_refused_with_the_line_to_write() {
    let with_arguments = "function g; cmp rsp, fs:[0x70]; jae 1f
                          mov r10d, 0; mov r11d, 16; call __morestack; ret; 1: ret";
    for (call, fault) in [
        ("call rax", "through a pointer"),
        ("call g", "the checked `g`"),
    ] {
        let image = port(&format!(
            "function h; {call}; iretq; data .quad h; {with_arguments}"
        ));
        assert_says(
            &image.refusal(),
            &[
                "handler `h`",
                fault,
                "stacklet_port::guard(",
                "stacklet_guard(",
            ],
        );
    }
    let without_guard = Image::of("function h; call g; iretq; data .quad h; checked g; ret");
    assert_says(
        &without_guard.repaired().refusal(),
        &["no guard", "stacklet-ld"],
    );
}

#[test]
fn nothing_is_guarded_before_swapgs_until_the_author_has_spoken() {
    let source = format!(
        "{AT_GS}; function h; first: call swap; second: call g; call swap; iretq; data .quad h
         checked swap; swapgs; ret; checked g; ret"
    );
    let lines = [
        "\"-Clink-arg=--stacklet-unchecked=swap\"",
        "LDFLAGS += --stacklet-unchecked=swap",
    ];
    assert_says(&port(&source).refusal(), &lines);
    let unchecked = vec!["swap".to_owned()];
    let image = told(
        &source,
        Kernel {
            unchecked,
            ..Kernel::default()
        },
    );
    image.report();
    assert!(!image.is_thunk(image.target("first")) && image.is_thunk(image.target("second")));
}

#[test]
fn a_deep_handler_needs_a_stack_of_its_own() {
    let source = "function h; sub rsp, 8000; add rsp, 8000; iretq; data .quad h";
    assert_says(&port(source).refusal(), &["--stacklet-entry=h@BYTES"]);
    let needed = 8000 + FRAME as u64;
    assert!(told(source, entry("h", Some(needed))).report().reserve() <= 352);
    assert_says(
        &told(source, entry("h", Some(needed - 8))).refusal(),
        &["needs 8056 bytes"],
    );
}

#[test]
fn the_handlers_of_gcc_lose_their_checks() {
    let source = "
        void work(void *);
        __attribute__((interrupt)) void returns(void *frame) { work(frame); }
        __attribute__((interrupt)) void fatal(void *frame, unsigned long code) { work(frame); for (;;) {} }
        void *table[] = {returns, fatal};";
    for level in ["-O0", "-O2"] {
        let command =
            format!("gcc -c {level} -fsplit-stack -mgeneral-regs-only -mcmodel=kernel -fno-pie");
        let link = Link::new().compile("handlers.c", source, &command);
        let image = adopted(
            link.assemble(&format!("{PORT}\nchecked work; ret")).image(),
            &Kernel::default(),
        );
        assert_says(&image.report().to_string(), &["Handlers: 2"]);
        for (index, name) in [(0, "returns"), (8, "fatal")] {
            assert_eq!(
                image.word(image.address("table") + index),
                image.address(name)
            );
            assert_eq!(image.instruction(name).mnemonic(), iced_x86::Mnemonic::Nop);
        }
    }
}

#[test]
fn a_handler_that_the_first_format_sent_through_a_thunk_is_refused() {
    let first = |source| Image::of(source).in_first_format().repaired();
    first("function h; iretq; data .quad h").report();
    let image = first("function h; sub rsp, 800; add rsp, 800; iretq; data .quad h");
    assert_says(&image.refusal(), &["handler `h` leads to a thunk"]);
}

#[test]
fn far_returns_that_reload_cs_are_followed() {
    for reload in [
        "push rdi; lea rax, [rip + 1f]; push rax; retfq",
        "mov rcx, rsp; push 0; push rcx; pushfq; push rdi; lea rax, [rip + 1f]; push rax; iretq",
    ] {
        let source = format!("checked f; {reload}; 1: sub rsp, N; add rsp, N; ret");
        crate::limits::step_across_reserve(&source, RESERVE);
    }
    Image::of("checked f; pop rax; push rdi; push rax; retfq").report();
    let to_user = Image::of("checked f; .rept 5; push rdi; .endr; iretq");
    assert_says(&to_user.report().to_string(), &["switch to:\n  f"]);
}

#[test]
fn start_up_code_in_other_modes_keeps_its_address() {
    for bits in [16, 32] {
        let image = port(&format!(
            "function start; .code{bits}; call paging; ljmp 8, 0x1000
             function paging; mov eax, cr0; or eax, 1; mov cr0, eax; ret; .code64
             data table: .quad start"
        ));
        assert!(is_direct(&image, "start"));
        assert_says(
            &image.report().to_string(),
            &["start-up code, with a stack of its own:", "  start\n"],
        );
    }
    let own_stack = port(
        "function start; mov rsp, rdi; sub rsp, 4000; call f; ud2; data table: .quad start; checked f; ret",
    );
    own_stack.report();
    assert!(is_direct(&own_stack, "start"));
}

#[test]
fn what_may_not_be_a_function_is_asked_about() {
    for source in [
        ".text; .globl odd; odd: .byte 0x06; ret; data table: .quad odd",
        "function odd; sub rsp, 1000; ud2; data table: .quad odd",
    ] {
        assert_says(
            &port(source).refusal(),
            &["--stacklet-entry=odd", "--stacklet-handler=odd"],
        );
        let image = told(source, entry("odd", None));
        image.report();
        assert!(is_direct(&image, "odd"));
    }
}

#[test]
fn a_threads_first_code_gets_no_thunk_but_room() {
    let frame = "checked f; sub rsp, 248; call rax; add rsp, 248; ret; data .quad f";
    let image = port(&format!(
        "function first; call rbx; ud2; data table: .quad first; {frame}"
    ));
    assert!(is_direct(&image, "first"));
    assert_eq!(image.report().needed(), 248 + 8 + 8 + CHECK as u64);
}

#[test]
fn no_check_comes_between_the_step_and_the_switch() {
    let switch = "function switch; sub rsp, 400; mov [rdi], rsp; mov rsp, rsi; add rsp, 400; ret";
    let image = port(&format!(
        "checked f; call stacklet_switch_to; site: call switch; call f; ret; {switch}"
    ));
    assert_eq!(image.target("site"), image.address("switch"));
    image.report();
    port("checked f; call stacklet_switch_to; mov [rdi], rsp; mov rsp, rsi; call f; ret").report();
    for (wrong, fault) in [
        (
            "call stacklet_switch_to; call g; ret",
            "--stacklet-unchecked=g",
        ),
        ("call stacklet_switch_to; ret", "`f` returns"),
        ("jmp stacklet_switch_to", "`f` returns"),
    ] {
        assert_says(
            &port(&format!("checked f; {wrong}; checked g; ret")).refusal(),
            &[fault],
        );
    }
}

#[test]
fn a_kernel_that_never_sets_up_a_tcb_is_told_to() {
    let mut image = Image::of(&PORT.replace("call stacklet_boot", "nop"));
    let error = adopt(&mut image.0, &Kernel::default()).unwrap_err();
    assert_says(
        &error.to_string(),
        &["call stacklet_boot", "stacklet_port::boot()"],
    );
}

#[test]
fn checks_and_thunks_move_to_gs_and_the_compilers_own_fs_stays() {
    let source = format!(
        "{AT_GS}; checked f; site: call big; canary: mov rax, fs:[0x28]; own: mov rax, fs:[0]; ret
         leaf big, 4000"
    );
    let image = Image::of(&source).repaired();
    assert_says(&image.report().to_string(), &["1 checked"]);
    let in_thunk = image.code(image.target("site")).nth(1).unwrap();
    for check in [image.instruction("f"), in_thunk] {
        assert_eq!(
            (check.segment_prefix(), check.memory_displacement64()),
            (Register::GS, 0x70 - 64)
        );
    }
    for kept in ["canary", "own"] {
        assert_eq!(image.instruction(kept).segment_prefix(), Register::FS);
    }
}

#[test]
fn a_pointer_is_read_and_repaired_in_its_relocation() {
    let source =
        format!("{PORT}\nchecked f; call rax; ret; leaf big, 4000; .data; table: .quad big");
    let mut link = Link::new().assemble(&source);
    link.flags = "-pie --defsym=BASE=0";
    let image = link.image();
    assert_eq!(image.word(image.address("table")), 0);
    assert_says(&image.refusal(), &["4000  big"]);
    let image = image.repaired();
    image.report();
    assert!(image.is_thunk(image.addend(image.address("table"))));
}

#[test]
fn a_pointer_of_32_bits_is_found_at_any_low_address() {
    for flags in ["--defsym=BASE=0x100000", "--defsym=BASE=0xc0000000"] {
        let mut link =
            Link::new().assemble("checked f; mov eax, offset big; call rax; ret; leaf big, 4000");
        link.flags = flags;
        assert_says(&link.image().refusal(), &["4000  big"]);
        link.image().repaired().report();
    }
}

#[test]
fn a_selector_that_clears_the_base_must_be_followed_by_a_new_one() {
    let error = |reload: &str, then: &str| {
        let source = format!(
            "{PORT}\nfunction reload; {reload}; ret; checked f; call reload; {then}; call g; ret; checked g; ret"
        );
        adopt(&mut Image::of(&source).0, &Kernel::default()).err()
    };
    let lost = error("mov fs, ax", "nop").unwrap().to_string();
    assert_says(
        &lost,
        &[
            "`reload` loads a selector",
            "add this to `f`",
            "stacklet_boot();",
        ],
    );
    for (reload, then) in [
        ("mov gs, ax", "nop"),
        ("mov fs, ax; wrmsr", "nop"),
        ("mov fs, ax", "call stacklet_boot"),
    ] {
        assert!(error(reload, then).is_none(), "{reload}; {then}");
    }
}

#[test]
fn read_only_data_may_share_the_section_of_the_code() {
    for (entry, load) in [
        (".long", "movsxd rcx, dword ptr [rax + rdi * 4]"),
        (".quad", "mov rcx, [rax + rdi * 8]"),
    ] {
        let image = Image::of(&format!(
            r#"{PORT}
            checked f; push rax; lea rax, [rip + cases]; {load}; add rax, rcx; jmp rax
            1: ud2; 2: sub rsp, 4000; ud2; .size f, . - f
            .section .text.read_only, "ax"; cases: {entry} 1b - cases, 2b - cases
            .type font, @object; font: iretq; .size font, 2; data .quad font"#
        ));
        assert_says(&image.refusal(), &["`f` needs 4008 bytes"]);
    }
}

#[test]
fn only_calls_between_the_swaps_are_guarded() {
    let swap = "test byte ptr [rsp + 8], 3; jz 1f; swapgs; 1:";
    let handler = |body: String| {
        port(&format!(
            "{AT_GS}; function h; {body}; iretq; data .quad h
             checked g; ret; function helper; call g; ret"
        ))
    };
    handler(format!("{swap} call g; {swap} nop")).report();
    for outside in ["call g", "call helper"] {
        for body in [
            format!("{outside}; {swap} {swap} nop"),
            format!("{swap} {swap} {outside}"),
        ] {
            assert_says(
                &handler(body).refusal(),
                &["before its first `swapgs`", "--stacklet-unchecked=g"],
            );
        }
    }
}
