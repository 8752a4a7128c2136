//! Decides which functions LLVM gives a check, and mends what LLVM would get wrong in them.

mod alloca;
mod arguments;
mod jumps;
mod outline;
mod refuse;
mod scopes;
mod variadic;

use anyhow::Result;

use super::ir::{Function, Module};
use super::{CompileOptions, Origin};

const SPLIT_STACK: &str = "split-stack";
/// Where Rust puts a function to keep it unchecked.
const UNCHECKED_SECTION: &str = ".text.unchecked";
/// Unwind information that is right at every instruction, since a thread can stop at any.
const ASYNCHRONOUS: u64 = 2;

pub(super) fn prepare(module: &Module, options: &CompileOptions) -> Result<()> {
    for function in module.definitions() {
        refuse::huge_frame(function)?;
        if options.origin != Origin::Rust {
            jumps::pin_buffers(function);
        }
        let is_wanted = wants_check(function, options);
        function.remove_string_attribute(SPLIT_STACK);
        if is_wanted {
            refuse::unsafe_convention(function)?;
            add_check(function);
        } else if options.checks
            && options.origin == Origin::Rust
            && !function.has_attribute("naked")
        {
            // Safe code must not be able to outgrow the large stack by recursing.
            check_callers(function);
        }
    }
    // The kernel code model would look for the stack protector's canary at %gs.
    module.default_flag("stack-protector-guard-reg", "fs");
    for function in module.definitions() {
        finish(function, options);
    }
    Ok(())
}

fn wants_check(function: Function<'_>, options: &CompileOptions) -> bool {
    let section = function.section();
    options.checks
        && !function.has_attribute("naked")
        && !section.is_some_and(|name| name.starts_with(UNCHECKED_SECTION))
        // clang has already marked all but the `no_split_stack` ones.
        && (options.origin != Origin::Clang || function.has_string_attribute(SPLIT_STACK))
}

fn add_check(function: Function<'_>) {
    let body = if function.is_variadic() {
        variadic::separate_body(function)
    } else if function.has_static_chain() && !function.dynamic_allocas().is_empty() {
        // LLVM stops with a fatal error where the two meet.
        function.add_string_attribute(SPLIT_STACK, "");
        Some(outline::forward_to_body(function))
    } else {
        Some(function)
    };
    if let Some(body) = body {
        body.add_string_attribute(SPLIT_STACK, "");
        scopes::release_blocks(body);
        alloca::mend(body);
    }
}

/// This symbol lets the repair step put checks between such functions, where they call each other.
fn check_callers(function: Function<'_>) {
    function.add_local_alias(&format!("__stacklet_redirectable.{}", function.name()));
}

fn finish(function: Function<'_>, options: &CompileOptions) {
    // A red zone would only make the reserve larger, and probes have no guard page to find.
    function.add_attribute("noredzone", 0);
    function.remove_string_attribute("probe-stack");
    function.add_attribute("uwtable", ASYNCHRONOUS);
    if function.section().is_none() {
        // A section each lets the linker drop what the program does not use.
        function.set_section(&format!(".text.fn.{}", function.name()));
    }
    if options.origin == Origin::Rust {
        function.make_weak();
    }
}
