//! Decides which functions LLVM gives a check.

use super::function::Function;
use super::{CompileOptions, Origin};

const SPLIT_STACK: &str = "split-stack";
/// Where Rust puts a function to keep it unchecked.
const UNCHECKED_SECTION: &str = ".text.unchecked";
/// Unwind information that is right at every instruction, since a thread can stop at any.
const ASYNCHRONOUS: u64 = 2;

pub(super) fn prepare(function: Function<'_>, options: &CompileOptions) {
    let section = function.section();
    let is_wanted = options.checks
        && !function.has_attribute("naked")
        && !section.as_ref().is_some_and(|name| name.starts_with(UNCHECKED_SECTION))
        // clang has already marked all but the `no_split_stack` ones.
        && (options.origin != Origin::Clang || function.has_string_attribute(SPLIT_STACK));

    if is_wanted && !function.is_variadic() {
        function.add_string_attribute(SPLIT_STACK, "");
    } else {
        function.remove_string_attribute(SPLIT_STACK);
    }
    if is_wanted && function.is_variadic() {
        // LLVM cannot check these. The symbol tells the repair step to check their callers instead.
        function.add_local_alias(&format!("__stacklet_variadic.{}", function.name()));
    }

    // A red zone would only make the reserve larger.
    function.add_attribute("noredzone", 0);
    function.add_attribute("uwtable", ASYNCHRONOUS);
    if section.is_none() {
        // A section each lets the linker drop what the program does not use.
        function.set_section(&format!(".text.fn.{}", function.name()));
    }
    if options.origin == Origin::Rust {
        function.make_weak();
    }
}
