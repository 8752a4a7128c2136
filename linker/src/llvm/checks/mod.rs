//! Decides which functions LLVM gives a check, and mends what LLVM would get wrong in them.

mod alloca;
mod arguments;
mod handlers;
mod jumps;
mod outline;
mod refuse;
mod scopes;
mod variadic;

use anyhow::Result;

use super::ir::{Function, Module, convention};
use super::{CompileOptions, Origin, Port};

const SPLIT_STACK: &str = "split-stack";
/// Where Rust puts a function to keep it unchecked.
const UNCHECKED_SECTION: &str = ".text.unchecked";
/// Unwind information that is right at every instruction, since a thread can stop at any.
const ASYNCHRONOUS: u64 = 2;

/// What a kernel with no vector registers of its own is compiled with.
const SOFT_FLOAT: &str = "-mmx,-sse,-x87,+soft-float";

pub(super) fn prepare(
    module: &Module,
    options: &CompileOptions,
    port: Option<Port<'_>>,
) -> Result<()> {
    // For C it is in our library. Rust has it if it uses `stacklet-port`.
    let has_guard = port.is_some()
        && (options.origin != Origin::Rust || module.assembly().contains("__stacklet_guard"));
    for function in module.definitions() {
        refuse::huge_frame(function)?;
        if options.origin != Origin::Rust {
            jumps::pin_buffers(function);
        }
        let is_wanted = wants_check(function, options)
            && !port.is_some_and(|it| is_named(function, it.unchecked));
        function.remove_string_attribute(SPLIT_STACK);
        if function.convention() == convention::INTERRUPT {
            handlers::mark(function);
            if let Some(body) = (is_wanted && has_guard)
                .then(|| handlers::guard(function))
                .flatten()
            {
                add_check(body, true);
            }
        } else if is_wanted {
            refuse::unsafe_convention(function, port.is_some())?;
            add_check(function, port.is_some());
        } else if options.checks
            && options.origin == Origin::Rust
            && !function.has_attribute("naked")
            && port.is_none()
        {
            // Safe code must not be able to outgrow the large stack by recursing. In a port, such
            // functions may run before there is a limit to check.
            check_callers(function);
        }
    }
    let has_std = module.function("main").is_some_and(|it| it.is_definition());
    if has_std && options.origin == Origin::Rust {
        // With this, a loop calls libc through a register. The link would not see that the loop in
        // `thread::park` waits, and would have every parked thread hold room for an unknown call.
        for function in module.functions() {
            function.remove_attribute("nonlazybind");
        }
    }
    if port.is_none() {
        // The kernel code model would look for the stack protector's canary at %gs.
        module.default_flag("stack-protector-guard-reg", "fs");
    }
    for function in module.definitions() {
        finish(function, options, port);
    }
    Ok(())
}

fn is_named(function: Function<'_>, names: &[String]) -> bool {
    !names.is_empty()
        && (names.contains(&function.name()) || names.contains(&function.demangled_name()))
}

fn wants_check(function: Function<'_>, options: &CompileOptions) -> bool {
    let section = function.section();
    options.checks
        && !function.has_attribute("naked")
        && !section.is_some_and(|name| name.starts_with(UNCHECKED_SECTION))
        // clang has already marked all but the `no_split_stack` ones.
        && (options.origin != Origin::Clang || function.has_string_attribute(SPLIT_STACK))
}

/// With `is_anywhere`, the image may lie at any address.
fn add_check(function: Function<'_>, is_anywhere: bool) {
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
        scopes::release_blocks(body, is_anywhere);
        alloca::mend(body);
    }
}

/// This symbol lets the repair step put checks between such functions, where they call each other.
fn check_callers(function: Function<'_>) {
    function.add_local_alias(&format!("__stacklet_redirectable.{}", function.name()));
}

fn finish(function: Function<'_>, options: &CompileOptions, port: Option<Port<'_>>) {
    // A red zone would only make the reserve larger, and probes have no guard page to find.
    function.add_attribute("noredzone", 0);
    function.remove_string_attribute("probe-stack");
    // A section each lets the linker drop what the program does not use. A script for C may know
    // no name but `.text`.
    if function.section().is_none() && (port.is_none() || options.origin == Origin::Rust) {
        // Loops make no wishes for what is `unlikely`. gcc uses the same name.
        let is_cold = function.has_attribute("cold");
        let kind = if is_cold { "unlikely" } else { "fn" };
        function.set_section(&format!(".text.{kind}.{}", function.name()));
    }
    match port {
        Some(port) if port.soft_float => {
            function.add_string_attribute("target-features", SOFT_FLOAT);
            function.add_string_attribute("use-soft-float", "true");
        }
        Some(_) => {}
        None => {
            function.add_attribute("uwtable", ASYNCHRONOUS);
            if options.origin == Origin::Rust {
                function.make_weak();
            }
        }
    }
}
