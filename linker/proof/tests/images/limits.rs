//! Steps each way of using a stack across its limit, 8 bytes at a time.

use crate::fixture::{CHECK, Image, Link, RESERVE};

const LARGE_STACK: i64 = 65536;

/// `source` goes deeper with the symbol `N`, and just fits when that is `largest`.
#[track_caller]
fn step_across(source: &str, largest: i64) -> Vec<Image> {
    let images = [-8, 0, 8, 16].map(|step| Image::of(&format!("N = {}\n{source}", largest + step)));
    let [under, at, over, far_over] = &images;
    under.report();
    at.report();
    over.refusal();
    far_over.refusal();
    images.into()
}

/// As `step_across`, for the reserve, which repair must bring within its cap in each case.
#[track_caller]
pub fn step_across_reserve(source: &str, largest: i64) {
    let images = step_across(source, largest);
    assert_eq!(images[1].report().needed(), RESERVE as u64);
    assert!(
        images[2]
            .refusal()
            .contains("needs 520 bytes, but the reserve has 512")
    );
    for image in images {
        let report = image.repaired().report();
        assert!(report.reserve() <= 352, "{report}");
        assert_eq!(report.reserve(), report.needed(), "{report}");
    }
}

macro_rules! table {
    ($($name:ident: $largest:expr, $source:expr;)*) => {$(
        #[test]
        fn $name() {
            step_across_reserve($source, $largest);
        }
    )*};
}

table! {
    frame: RESERVE, "checked f; sub rsp, N; add rsp, N; ret";
    frame_under_a_large_check: RESERVE + 1000, "checked f, 1000; sub rsp, N; add rsp, N; ret";
    comparison_that_covers_too_little: RESERVE + 304,
        "checked f, 304, 4000; sub rsp, N; add rsp, N; ret";
    split_that_asks_too_little: RESERVE + 304, "checked f, 4000, 304; sub rsp, N; add rsp, N; ret";
    split_that_asks_for_a_small_frame: RESERVE, "checked f, 4000, 248; sub rsp, N; add rsp, N; ret";
    slow_path_without_an_immediate: RESERVE, "
        function f; cmp rsp, fs:[0x70]; jae 1f
        xor r10d, r10d; xor r11d, r11d; call __morestack; ret
        1: sub rsp, N; add rsp, N; ret";
    large_model: RESERVE + 304, "
        function f; lea r11, [rsp - 4000]; cmp r11, fs:[0x70]; jae 1f
        movabs r10, 16 << 32 | 304; movabs r11, offset __morestack_large_model; call r11; ret
        1: sub rsp, N; add rsp, N; ret";
    pushed_arguments: RESERVE - 8 - CHECK, "
        checked f; .rept N / 8; push rax; .endr; call f; add rsp, N; ret";
    red_zone: RESERVE - 128, "checked f; sub rsp, N; mov [rsp - 128], rax; add rsp, N; ret";
    red_zone_by_pointer: RESERVE - 96, "checked f; sub rsp, N; lea rax, [rsp - 96]; add rsp, N; ret";
    red_zone_by_frame_pointer: RESERVE - 8, "
        checked f; push rbp; mov rbp, rsp; mov [rbp - N], rax; pop rbp; ret";
    realignment: RESERVE - 8 - 248, "
        checked f; push rbp; mov rbp, rsp; and rsp, -256; sub rsp, N; leave; ret";
    realignment_by_the_low_byte: RESERVE - 8 - 248, "
        checked f; push rbp; mov rbp, rsp; xor spl, spl; sub rsp, N; leave; ret";
    realignment_by_the_low_word: RESERVE, "
        checked f, 65536; push rbp; mov rbp, rsp; mov sp, 0; sub rsp, N; leave; ret";
    realignment_as_gcc_does_it: RESERVE - 56 - 24, "
        checked f; lea r10, [rsp + 8]; and rsp, -64; push [r10 - 8]; push rbp; mov rbp, rsp
        push r10; sub rsp, N; xor r10d, r10d; mov r10, [rbp - 8]; leave; lea rsp, [r10 - 8]; ret";
    probe_loop: RESERVE, "
        checked f, 40960; mov r11, rsp; sub r11, 40960
        1: sub rsp, 4096; mov qword ptr [rsp], 0; cmp rsp, r11; jne 1b
        sub rsp, N; add rsp, 40960 + N; ret";
    one_branch_of_two: RESERVE, "checked f; test edi, edi; jz 1f; ret; 1: sub rsp, N; add rsp, N; ret";
    cold_part: RESERVE - 8, "
        checked f; push rbx; jz f.cold; 1: pop rbx; ret
        function f.cold; sub rsp, N; add rsp, N; jmp 1b";
    unchecked_callee: RESERVE - 8, "checked f; call g; ret; leaf g, N";
    unchecked_chain: RESERVE - 8 - 108 - 4, "
        checked f; call g; ret
        function g; sub rsp, 104; call h; add rsp, 104; ret
        leaf h, N";
    tail_call: RESERVE, "checked f; jmp g; leaf g, N";
    conditional_tail_call: RESERVE, "checked f; jz g; ret; leaf g, N";
    loop_of_tail_calls: RESERVE - 8, "
        checked f; call g; ret
        function g; jz h; ret
        function h; sub rsp, N; add rsp, N; jmp g";
    falling_into_the_next_function: RESERVE - 16, "
        checked f; call g; ret
        function g; push rax; .type h, @function; h: sub rsp, N; ud2";
    callback_from_unchecked_code: RESERVE - 16 - CHECK, "
        checked f; call g; ret
        function g; sub rsp, N; call f; add rsp, N; ret";
    pointer_in_data: RESERVE - 8, "checked f; call rdi; ret; leaf g, N; data .quad g";
    pointer_in_an_immediate: RESERVE - 8, "checked f; mov rax, offset g; call rdi; ret; leaf g, N";
    pointer_without_a_relocation: RESERVE - 8, "
        checked f; lea rax, [rip + g]; call rdi; ret
        .type g, @function; g: sub rsp, N; add rsp, N; ret";
    pointer_in_the_got: RESERVE - 8, "checked f; push [rip + g@GOTPCREL]; pop rax; call rax; ret; leaf g, N";
    tail_call_through_a_pointer: RESERVE - 16, "
        checked f; sub rsp, 8; call h; add rsp, 8; ret
        function h; jmp rdi; leaf g, N; data .quad g";
    retpoline: RESERVE - 8, "
        checked f; call through_r11; ret; leaf g, N; data .quad g
        function through_r11; call 2f; 1: pause; jmp 1b; 2: mov [rsp], r11; ret";
    computed_goto_by_retpoline: RESERVE - 8, "
        checked f; push rbx; lea rax, [rip + 3f]; jmp through_rax
        3: sub rsp, N; add rsp, N; pop rbx; ret
        function through_rax; call 2f; 1: pause; jmp 1b; 2: mov [rsp], rax; ret";
    replaced_return_address: RESERVE - 8, "
        checked f; call h; ret; leaf g, N; data .quad g
        function h; xchg [rsp], rdi; ret";
    jump_table: RESERVE - 8, "
        checked f; test edi, edi; jz 3f; push rbx; jmp [.Ltable + rdi * 8]
        1: pop rbx; ret
        2: sub rsp, N; add rsp, N; pop rbx; 3: jmp rsi
        .section .rodata; .Ltable: .quad 1b, 2b";
    unreachable_case_before_the_slow_path: RESERVE, "
        function f; cmp rsp, fs:[0x70]; jb 2f; 3: sub rsp, N; jmp [.Ltable + rdi * 8]
        1: add rsp, N; ret
        2: mov r10d, 8; mov r11d, 0; call __morestack; ret; jmp 3b
        .section .rodata; .Ltable: .quad 1b, 2b";
    unreachable_case_before_code_with_no_frame: RESERVE, "
        checked f; 2: jz 3f; sub rsp, N; jmp [.Ltable + rdi * 8]
        1: add rsp, N; 3: ret
        .section .rodata; .Ltable: .quad 1b, 2b";
    relative_jump_table: RESERVE - 8, "
        checked f; push rbx; lea rdx, [rip + .Ltable]; movsxd rax, dword ptr [rdx + rdi * 4]
        add rax, rdx; jmp rax
        1: pop rbx; ret
        2: sub rsp, N; add rsp, N; pop rbx; ret
        .section .rodata; .Ltable: .long 1b - .Ltable, 2b - .Ltable";
    computed_goto: RESERVE - 8, "
        checked f; push rbx; lea rax, [rip + 1f]; mov [rdi], rax; jmp [rsi]
        1: sub rsp, N; add rsp, N; pop rbx; ret";
    landing_of_a_long_jump: RESERVE - 8, "
        checked f; push rbx; mov qword ptr [rdi], offset 1f; mov [rdi + 8], rsp; pop rbx; ret
        1: sub rsp, N; add rsp, N; pop rbx; ret";
    landing_after_a_call_that_never_returns: RESERVE - 8, "
        checked f; jz 2f; push rbx; mov qword ptr [rdi], offset 1f; mov [rdi + 8], rsp; pop rbx; ret
        2: call rdi
        1: sub rsp, N; add rsp, N; pop rbx; ret";
    loop_with_a_call_that_never_returns: RESERVE - 8, "
        checked f; push rbp; mov rbp, rsp; 1: jz 2f; push rax; push rax; call rdi
        2: sub rsp, N; add rsp, N; jnz 1b; leave; ret";
    runtime_below_a_landing: RESERVE - 40, "
        checked f; sub rsp, N; mov qword ptr [rdi], offset 1f; mov [rdi + 8], rsp
        1: add rsp, N; ret";
    runtime_below_a_caller_of_setjmp: RESERVE - 40, "
        checked f; sub rsp, N; call setjmp; add rsp, N; ret
        function setjmp; jmp __stacklet_segment";
    call_that_never_returns: RESERVE, "
        checked f; jz 1f; sub rsp, 200; call rdi
        1: sub rsp, N; add rsp, N; ret";
    patch_point: RESERVE - 8 - CHECK, "
        checked f; sub rsp, N; .nops 5; add rsp, N; ret
        data .quad f
        .section .llvm_stackmaps, \"a\"; .quad f";
}

#[test]
fn pushes_after_an_alloca() {
    // A repaired check of the alloca is the only kind that can be accepted.
    let source = "
        checked f, 4000; push rbp; mov rbp, rsp; mov rax, rsp; sub rax, rdi
        cmp rax, rsp; ja 1f; cmp rax, fs:[0x70]; jb 1f; mov rsp, rax
        2: sub rsp, N; leave; ret
        1: call __morestack_allocate_stack_space; jmp 2b";
    step_across_reserve(source, RESERVE);
}

#[test]
fn a_stack_that_hardware_enters() {
    let source = "function f; note 2, 4096; push rax; call g; pop rax; iretq; leaf g, N";
    for image in &step_across(source, 4096 - 16)[2..] {
        let refusal = image.clone().repaired().refusal();
        assert!(refusal.contains("no large stack can be given"), "{refusal}");
    }
}

#[test]
fn a_stack_that_code_switches_to() {
    let source = "
        function f; push rbp; mov rbp, rsp; note 1, 2048; mov rsp, rdi; call g; leave; ret
        leaf g, N";
    let report = step_across(source, 2048 - 8)[0].report().to_string();
    assert!(
        report.contains("by f: 2048 bytes. Deepest chain: 2040 bytes. Margin: 8"),
        "{report}"
    );
}

#[test]
fn a_switch_to_a_place_above_the_limit() {
    step_across(
        "function f; note 1, 0; mov rsp, rdi; call g; ud2; leaf g, N",
        RESERVE - 8,
    );
}

#[test]
fn the_known_part_of_a_chain_on_the_large_stack() {
    let source = "
        function f; mov r10d, 0; mov r11d, 0; call __morestack_non_split; ret; jmp g
        function g; sub rsp, N; call g; add rsp, N; ret";
    step_across(source, LARGE_STACK + RESERVE - 8);
}

#[test]
fn the_reserve_grows_with_the_chain_up_to_its_cap() {
    for (bytes, reserve, thunk) in [(336, 344, false), (344, 352, false), (352, 8 + CHECK, true)] {
        let link = Link::new().assemble(&format!("checked f; site: call g; ret; leaf g, {bytes}"));
        let image = link.image().repaired();
        assert_eq!(image.report().reserve(), reserve as u64);
        assert_eq!(image.is_thunk(image.target("site")), thunk);
    }
}
