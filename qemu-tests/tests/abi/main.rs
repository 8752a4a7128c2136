//! The split-stack ABI, under both compilers.

mod refusals;
mod sweep;

use qemu_tests::{COMPILERS, Guest};

#[test]
fn unchecked_rust_is_safe_to_call() {
    for (stress, depth) in [(false, "1000000"), (true, "20000")] {
        let guest = Guest::new("abi/unchecked.rs").stress(stress);
        assert_eq!(guest.args([depth]).passes().stdout, "swept\n");
    }
}

#[test]
fn the_stack_protector_catches_an_overrun() {
    for compiler in COMPILERS {
        let guest = Guest::new("abi/fatal.c").cc(compiler, "-O2 -fstack-protector-strong");
        guest.args(["smash"]).run().failed(134, &["stack smashing"]);
    }
}

#[test]
fn segments_are_not_executable_unless_an_object_asks() {
    let guest = Guest::new("abi/fatal.c").args(["execute"]);
    guest.run().failed(134, &["page fault"]);
    guest.cc("gcc", "-O2 -Wa,--execstack").passes();
}

#[test]
fn an_absurd_alloca_overflows_the_main_thread() {
    for compiler in COMPILERS {
        let guest = Guest::new("abi/fatal.c").cc(compiler, "-O2");
        guest.run().failed(134, &["overflowed its stack"]);
    }
}

#[test]
fn indirect_functions_are_resolved_before_constructors_run() {
    for compiler in qemu_tests::COMPILERS {
        for stress in [false, true] {
            let guest = Guest::new("abi/before_main.c").cc(compiler, "-O2 -fexceptions");
            assert_eq!(guest.stress(stress).passes().stdout, "11 2 42\n");
        }
    }
}
