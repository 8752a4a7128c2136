//! Landing pads, which only an unwinder reaches.

use crate::fixture::{CHECK, Image, Link, RESERVE};
use crate::limits::step_across_reserve;

/// A checked `f` whose `call` has the landing pad `pad`. `before` runs first. The table of call
/// sites is written with `number`, a directive, which `encoding` stands for.
fn encoded(before: &str, call: &str, pad: &str, (encoding, number): (u8, &str)) -> String {
    format!(
        "checked f; start: .cfi_startproc; .cfi_lsda 0x1b, table; {before}
         first: {call}; last: ud2
         pad: {pad}; ud2; .cfi_endproc
         .section .gcc_except_table, \"a\"
         table: .byte 0xff, 0xff, {encoding}; .uleb128 2f - 1f
         1: {number} first - start, last - first, pad - start; .byte 0; 2:
        "
    )
}

fn with_pad(before: &str, call: &str, pad: &str) -> String {
    encoded(before, call, pad, (1, ".uleb128"))
}

#[test]
fn a_frame_that_only_a_pad_makes() {
    for encoding in [(1, ".uleb128"), (3, ".long")] {
        let source = encoded("push rax", "call f", "sub rsp, N", encoding);
        step_across_reserve(&source, RESERVE - 8);
    }
}

#[test]
fn an_unchecked_chain_that_only_a_pad_starts() {
    for call in ["call f", "call rax", "call throws"] {
        let source = with_pad("push rax", call, "call big") + "leaf big, N; function throws; ud2";
        step_across_reserve(&source, RESERVE - 16);
    }
}

#[test]
fn the_unwinder_pops_pushed_arguments() {
    const ARGS_SIZE_32: &str = ".cfi_escape 0x2e, 32";
    let source = with_pad(
        &format!("sub rsp, 32; {ARGS_SIZE_32}"),
        "call f",
        "sub rsp, N",
    );
    step_across_reserve(&source, RESERVE);
}

#[test]
fn a_pad_of_an_unchecked_function_counts_for_its_callers() {
    let unchecked = with_pad("", "call g", "sub rsp, N").replace("checked f", "function f");
    let source = format!("{unchecked} checked g; call f; ret");
    let [fits, over] =
        [0, 8].map(|step| Image::of(&format!("N = {}; {source}", RESERVE - 8 + step)));
    fits.report();
    over.refusal();
}

#[test]
fn the_landing_itself_runs_below_the_frame() {
    // `__stacklet_resume` takes 40 bytes, and this callee only its return address.
    let source = with_pad("sub rsp, N", "call throws", "nop") + "function throws; ud2";
    step_across_reserve(&source, RESERVE - 40);
}

#[test]
fn a_call_outside_the_range_has_no_pad() {
    let image = Image::of(&with_pad("call f", "nop", "sub rsp, 4000"));
    assert_eq!(image.report().needed(), 8 + CHECK as u64);
}

#[test]
fn calls_in_a_pad_are_repaired() {
    let callees = "leaf big, 5000; function endless; jz 1f; call endless; 1: ret";
    let source = with_pad("push rax", "call f", "call big; second: call endless") + callees;
    let image = Image::of(&source);
    assert!(image.refusal().contains("has no bound"));
    for image in [image.clone().repaired(), image.elided()] {
        assert!(image.is_thunk(image.target("pad")) && image.is_thunk(image.target("second")));
        assert!(image.report().to_string().contains("endless: its chain"));
    }
}

#[test]
fn the_pads_of_a_first_format_image_count_only_if_it_has_an_unwinder() {
    let source = with_pad("", "call f", "sub rsp, 4000");
    Image::of(&source).in_first_format().report();
    let unwinding = Image::of(&(source + "function _Unwind_RaiseException; ret"));
    assert!(unwinding.in_first_format().refusal().contains("4000 bytes"));
}

#[test]
fn a_table_that_cannot_be_read_is_an_error() {
    let image = Image::of(&encoded("", "call f", "nop", (0x77, ".long")));
    let error = stacklet_proof::check(&image.0).unwrap_err().to_string();
    assert!(error.contains("landing pads cannot be read"), "{error}");
}

#[test]
fn the_cleanups_of_both_compilers_are_followed() {
    let source = "
        void big(void), throws(char *, long, long, long, long, long, long, long);
        static void clean(int *failed) { if (*failed) big(); }
        void f(long n) {
            __attribute__((cleanup(clean))) int failed = 1;
            char array[n];
            throws(array, 1, 2, 3, 4, 5, 6, 7);
            failed = 0;
        }";
    for compiler in ["gcc", "clang-22"] {
        let command =
            format!("{compiler} -c -O2 -fexceptions -fsplit-stack -mcmodel=kernel -fno-pie");
        let link = Link::new().compile("cleanup.c", source, &command);
        let image = link.assemble("leaf big, 5000; checked throws; ret").image();
        assert!(image.refusal().contains("5000  big"), "{compiler}");
        assert!(image.repaired().report().reserve() <= 352, "{compiler}");
    }
}
