//! What repairs do to the code, and what they leave alone.

use iced_x86::{Code, Mnemonic, Register};
use stacklet_proof::{Error, Options, repair};

use crate::fixture::{Image, Link};

const RECURSIVE: &str = "function g; jz 1f; call g; 1: ret";

/// The bytes of frame and of arguments that the thunk at `address` asks for, and whom it asks.
fn request(image: &Image, address: u64) -> (u64, u64, u64) {
    let set = |register| {
        image
            .code(address)
            .find(|i| i.op0_register() == register)
            .unwrap()
    };
    let call = image.code(address).find(|i| i.is_call_near()).unwrap();
    let [frame, arguments] = [Register::R10D, Register::R11D].map(|r| set(r).immediate(1));
    (frame, arguments, call.near_branch_target())
}

#[test]
fn a_small_bounded_callee_never_gets_a_thunk() {
    let source =
        "checked f, 248; sub rsp, 248; site: call g; add rsp, 248; ret; leaf g, 48; data .quad g";
    let before = Image::of(source);
    let image = before.clone().repaired();
    assert_eq!(image.report().reserve(), 304);
    // The reserve went from 0x200 to 0x130, and nothing else changed.
    assert_eq!(
        before
            .0
            .iter()
            .zip(&image.0)
            .filter(|(a, b)| a != b)
            .count(),
        2
    );
}

#[test]
fn a_thunk_copies_no_more_than_the_caller_can_pass_or_the_callee_reads() {
    for (frame, callee, copied) in [
        (24, "lea rax, [rsp + 8]", 24),
        (100_000, "lea rax, [rsp + 8]", 100_000),
        (100_000, "mov rax, [rsp + rdi - 64]", 100_000),
        (100_000, "jz h", 100_000),
        (100_000, "mov rax, [rsp + 1600]", 1600),
        (100_000, "nop", 256),
    ] {
        let image = Image::of(&format!(
            "checked f, {frame}; sub rsp, {frame}; site: call g; add rsp, {frame}; ret
             function g; {callee}; call g; ret; function h; jmp rdi"
        ));
        let image = image.repaired();
        image.report();
        let (_, arguments, through) = request(&image, image.target("site"));
        assert_eq!(
            (arguments, through),
            (copied, image.address("__morestack_non_split")),
            "{callee}"
        );
    }
}

#[test]
fn a_bounded_callee_gets_what_it_needs_and_no_large_stack() {
    let image = Image::of("checked f; site: call g; ret; leaf g, 5056").repaired();
    assert_eq!(
        request(&image, image.target("site")),
        (5000, 0, image.address("__morestack"))
    );
}

#[test]
fn a_large_frame_raises_its_check_rather_than_copy_itself() {
    let source =
        "checked f, 100000; sub rsp, 100000; site: call g; add rsp, 100000; ret; leaf g, 600";
    let image = Image::of(source).repaired();
    image.report();
    assert_eq!(image.target("site"), image.address("g"));
}

#[test]
fn no_thunk_clobbers_what_the_caller_keeps_in_r11() {
    let image = Image::of("checked f; mov r11, rdi; site: call g; mov rax, r11; ret; leaf g, 5000")
        .repaired();
    image.report();
    assert_eq!(image.target("site"), image.address("g"));
}

#[test]
fn a_static_chain_rides_in_rax() {
    let image = Image::of(
        "checked f; site: call g; ret; function g; jmp h; function h; mov rax, [r10]; call h; ret",
    )
    .repaired();
    let code: Vec<_> = image.code(image.target("site")).take(7).collect();
    let registers = |index: usize| (code[index].op0_register(), code[index].op1_register());
    assert_eq!(registers(0), (Register::RAX, Register::R10));
    assert_eq!(registers(5), (Register::R10, Register::RAX));
}

#[test]
fn all_pointers_to_a_function_stay_equal() {
    let source = format!(
        "checked f; by_lea: lea rax, [rip + g]; by_immediate: mov rax, offset g
         by_movabs: movabs rax, offset g; by_got: push [rip + g@GOTPCREL]; pop rax
         by_relaxed_got: cmp rax, [rip + g@GOTPCREL]; ret
         {RECURSIVE}; .data; in_data: .quad g"
    );
    let image = Image::of(&source).repaired();
    image.report();
    let thunk = image.word(image.address("in_data"));
    assert!(image.is_thunk(thunk));
    assert_eq!(
        image.code(thunk).nth(1).unwrap().near_branch_target(),
        image.address("__fnptr_morestack")
    );
    assert_eq!(image.instruction("by_lea").ip_rel_memory_address(), thunk);
    assert_eq!(
        image.word(image.instruction("by_got").ip_rel_memory_address()),
        thunk
    );
    for label in ["by_immediate", "by_movabs", "by_relaxed_got"] {
        assert_eq!(image.instruction(label).immediate(1), thunk, "{label}");
    }
}

#[test]
fn calls_inside_unchecked_code_stay_as_they_are() {
    let source = "checked f; call g; ret; function g; site: call h; ret; leaf h, 5000";
    let image = Image::of(source).repaired();
    assert_eq!(image.target("site"), image.address("h"));
}

#[test]
fn unchecked_variadic_functions_split_at_each_turn_of_a_recursion() {
    let source = "
        checked f; call g; ret
        function g; __stacklet_redirectable.g: sub rsp, 200; jz 1f; site: call g; 1: add rsp, 200; ret
        .type __stacklet_redirectable.g, @function";
    let image = Image::of(source).repaired();
    assert!(!image.report().to_string().contains("large stack"));
    assert_eq!(
        request(&image, image.target("site")),
        (256, 200, image.address("__morestack"))
    );
}

#[test]
fn an_alloca_check_that_can_wrap_is_made_strict() {
    for check in [
        "cmp r12, fs:[0x70]; jb 1f",
        "cmp fs:[0x70], r12; mov rcx, [rip + f]; jg 1f",
    ] {
        let image = Image::of(&format!(
            "checked f; push rbp; mov rbp, rsp; mov r12, rsp; sub r12, rdi; site: {check}
             mov rsp, r12; leave; ret; 1: call __morestack_allocate_stack_space; leave; ret"
        ));
        assert!(image.refusal().contains("a negative size would pass"));
        let image = image.repaired();
        image.report();
        let first = image.code(image.target("site")).next().unwrap();
        assert_eq!(
            (first.op0_register(), first.op1_register()),
            (Register::R12, Register::RSP)
        );
    }
}

#[test]
fn gccs_usual_alloca_is_made_strict_in_place() {
    for (before, label, between, padding, is_in_place) in [
        ("", "", "", 0, true),
        ("jz 2f", "2:", "", 0, false),
        ("", "", "mov rcx, rdx", 0, false),
        // The failing path is out of a short branch's reach.
        ("", "", "", 200, false),
    ] {
        let image = Image::of(&format!(
            "checked f; push rbp; mov rbp, rsp; {before}; shr rdi, 4; shl rdi, 4
             {label} mov rax, rsp; sub rax, rdi; site: cmp rax, fs:[0x70]; {between}; jb 1f
             mov rsp, rax; .fill {padding}, 1, 0x90; leave; ret
             1: call __morestack_allocate_stack_space; leave; ret"
        ));
        assert!(image.refusal().contains("a negative size would pass"));
        let image = image.repaired();
        image.report();
        assert_eq!(image.instruction("site").is_jmp_near(), !is_in_place);
    }
}

#[test]
fn only_the_borrow_of_the_subtraction_shows_that_a_size_does_not_wrap() {
    for (test, is_safe) in [
        ("jb 1f", true),
        ("jae 1f", false),
        ("jl 1f", false),
        ("add rcx, 1; jb 1f", false),
        ("jb 1f; sub rax, rsi", false),
    ] {
        let image = Image::of(&format!(
            "checked f; push rbp; mov rbp, rsp; mov rax, rsp; sub rax, rdi; {test}
             cmp rax, fs:[0x70]; jb 1f; mov rsp, rax; 1: leave; ret"
        ));
        assert_eq!(stacklet_proof::check(&image.0).is_ok(), is_safe, "{test}");
    }
}

#[test]
fn an_alloca_whose_size_cannot_wrap_needs_no_thunk() {
    for (bound, clamp, is_safe) in [
        ("1 << 62", "cmovb rdi, rbx", true),
        ("1 << 63", "cmovb rdi, rbx", false),
        ("1 << 62", "cmovb rdi, rcx", false),
        ("1 << 62", "mov rbx, rcx; cmovb rdi, rbx", false),
        ("1 << 62", "cmovb rdi, rbx; sub rdi, 32", false),
    ] {
        let image = Image::of(&format!(
            "checked f; push rbp; mov rbp, rsp; movabs rdi, {bound}; cmp rbx, rdi; {clamp}
             add rdi, 15; and rdi, -16; mov rax, rsp; sub rax, rdi; site: cmp fs:[0x70], rax; jg 1f
             mov rsp, rax; 1: leave; ret"
        ));
        assert_eq!(
            stacklet_proof::check(&image.0).is_ok(),
            is_safe,
            "{bound}: {clamp}"
        );
        assert_eq!(image.repaired().instruction("site").is_jmp_near(), !is_safe);
    }
}

#[test]
fn allocas_are_followed_through_loops_and_past_dead_paths() {
    let image = Image::of(
        "checked f; push rbp; mov rbp, rsp; mov r14d, 16
         1: mov rbx, rsp; mov rax, rsp; sub rax, r14; cmp rax, fs:[0x70]; jae 3f
         call __morestack_allocate_stack_space
         2: call f; mov rsp, rbx; shl r14, 1; jnz 1b; xor ebx, ebx; call rdi
         3: sub rsp, r14; jmp 2b",
    );
    assert_eq!(image.repaired().report().reserve(), 8 + 8 + 56);
}

#[test]
fn a_long_jump_tells_the_runtime() {
    for (jump, base) in [
        ("r9", Register::R9),
        ("[r12 + 8]", Register::R12),
        ("[rip + f]", Register::RIP),
    ] {
        let image = Image::of(&format!("checked f; mov rsp, [rdi]; jmp {jump}"));
        assert!(image.refusal().contains("without telling the runtime"));
        let image = image.repaired();
        image.report();
        let thunk = image.address("__stacklet_thunks_start");
        let mut code = image
            .code(thunk)
            .skip_while(|i| i.op0_register() != Register::R11);
        let load = code.next().unwrap();
        assert_eq!(load.code(), Code::Mov_r64_rm64);
        assert!([load.op1_register(), load.memory_base()].contains(&base));
        assert!(base != Register::RIP || load.ip_rel_memory_address() == image.address("f"));
        let exit = code.find(|i| i.mnemonic() == Mnemonic::Jmp).unwrap();
        assert_eq!(
            exit.near_branch_target(),
            image.address("__stacklet_resume")
        );
    }
}

#[test]
fn a_context_switch_is_left_alone_and_reported() {
    let source = "checked f; site: call g; ret; function g; push rbx; mov [rdi], rsp; mov rsp, rsi; pop rbx; ret";
    let image = Image::of(source).repaired();
    assert_eq!(image.target("site"), image.address("g"));
    assert!(
        image
            .report()
            .to_string()
            .ends_with("that they switch to:\n  g\n")
    );
}

#[test]
fn a_jump_that_has_saved_its_place_is_a_switch() {
    for save in ["mov [rdi], rsp", "lea rax, [rsp + 8]; mov [rdi], rax"] {
        let source = format!("function g; {save}; site: mov rsp, [rsi]; jmp [rsi + 8]");
        let image = Image::of(&source).repaired();
        assert_eq!(image.instruction("site").op0_register(), Register::RSP);
        assert!(image.report().to_string().ends_with("switch to:\n  g\n"));
    }
}

#[test]
fn what_follows_an_inline_switch_is_still_proved() {
    for switch in [
        "lea rax, [rip + 1f]; push rax; mov [rdi], rsp; mov rsp, rsi; ret; 1: site: call g",
        "lea rax, [rip + 1f]; push rax; xchg [rdi], rsp; pop rax; jmp rax; 1: site: call g",
        "mov rbx, rsp; mov rsp, rdi; and rsp, -16; site: call g; mov rsp, rbx",
    ] {
        let image = Image::of(&format!("checked f; {switch}; ret; leaf g, 4000"));
        assert!(image.refusal().contains("A chain from `f` needs"));
        let image = image.repaired();
        assert!(image.is_thunk(image.target("site")), "{switch}");
        assert!(image.report().to_string().ends_with("switch to:\n  f\n"));
    }
}

#[test]
fn too_little_room_for_thunks_asks_for_enough() {
    let mut link = Link::new().assemble(&format!(
        "checked f; call g; ret; {RECURSIVE}; data .quad g"
    ));
    link.thunk_bytes = 16;
    let before = link.image();
    let mut bytes = before.0.clone();
    let Err(Error::NeedsThunkBytes(needed)) = repair(&mut bytes, &Options::default()) else {
        panic!("the thunks cannot have fitted");
    };
    assert!(bytes == before.0);
    link.thunk_bytes = needed;
    let image = link.image().repaired();
    image.report();
    assert!(
        image.clone().repaired().0 == image.0,
        "a second repair has nothing to do"
    );
}

#[test]
fn a_call_skips_a_check_just_as_long_as_the_reserve_holds_both_frames() {
    for (frame, skips) in [(136, true), (144, true), (152, false), (160, false)] {
        let source = format!(
            "checked largest, 248; sub rsp, 248; call largest; add rsp, 248; ret
             checked f; sub rsp, 96; site: call g; add rsp, 96; ret
             checked g; body: sub rsp, {frame}; again: call g; add rsp, {frame}; ret"
        );
        let image = Image::of(&source).elided();
        assert_eq!(image.report().reserve(), 312);
        assert_eq!(
            image.target("site"),
            image.address(if skips { "body" } else { "g" })
        );
        assert_eq!(image.target("again"), image.address("g"));
    }
}

#[test]
fn a_body_that_seems_to_run_into_its_slow_path_can_be_entered() {
    let source = "
        checked f; site: call g; sub rsp, 248; add rsp, 248; ret
        function g; cmp rsp, fs:[0x70]; jb 1f; body: jz 3f; ret; 3: push rax; call rdi
        1: mov r10d, 8; mov r11d, 0; call __morestack; ret; jmp body";
    let image = Image::of(source).elided();
    image.report();
    assert_eq!(image.target("site"), image.address("body"));
}

#[test]
fn a_skipped_check_is_not_believed() {
    let source =
        "checked f; call body; ret; checked g, 1000; body: sub rsp, 1000; add rsp, 1000; ret";
    assert!(Image::of(source).refusal().contains("needs 1008 bytes"));
}
