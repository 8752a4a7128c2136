//! CPU faults, and the few other ways in which the whole kernel stops.

use core::fmt;
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use stacklet::Site;
use x86_64::registers::control::Cr2;

use crate::machine::apic;
use crate::machine::console::{self, Channel, report};
use crate::machine::host::{self, ABORTED};
use crate::machine::registers::{Interrupted, REGISTER_NAMES};
use crate::records::cpu;
use crate::records::task::Task;
use crate::upcalls::tools;

const NOBODY: usize = usize::MAX;
/// The CPU that is stopping the kernel.
static REPORTER: AtomicUsize = AtomicUsize::new(NOBODY);

/// Reports a fault that cannot be served. `task` is what the `%fs` base was.
pub(super) fn on_fault(saved: &Interrupted, task: *const Task) -> ! {
    unsafe extern "C" {
        safe static __stacklet_system_overflow: u8;
    }
    let cpu = cpu::current();
    cpu.serve_from_here();
    if saved.vector == NMI {
        tools::note_halt(task);
        take_over();
        tools::time_is_up();
    } else {
        take_over();
    }
    if saved.rip == &raw const __stacklet_system_overflow as usize {
        say(format_args!("the system stack overflowed"));
    } else {
        say(format_args!("CPU fault: {}", fault_name(saved.vector)));
    }
    if saved.vector == PAGE_FAULT {
        say(format_args!(
            " {} {:#x}",
            access(saved.error_code),
            Cr2::read_raw()
        ));
    }
    let thread = cpu
        .current
        .get()
        .filter(|&current| core::ptr::eq(current, task));
    match thread {
        Some(thread) => report!(", in {thread}"),
        None => report!(", outside any thread"),
    }

    let special = [
        ("rip", saved.rip),
        ("rsp", saved.rsp),
        ("flags", saved.rflags),
        ("error", saved.error_code),
        ("cpu", cpu.index()),
    ];
    let general = REGISTER_NAMES.into_iter().zip(saved.registers);
    for (index, (name, value)) in special.into_iter().chain(general).enumerate() {
        let end = if index % 4 == 3 { "\n" } else { "" };
        say(format_args!(" {name:>5} {value:016x}{end}"));
    }
    tools::print_fault_backtrace(task, saved);
    host::power_off(ABORTED)
}

/// Prints a part of a line.
fn say(text: fmt::Arguments<'_>) {
    console::print(Channel::Error, text, "");
}

const NMI: usize = 2;
pub(super) const PAGE_FAULT: usize = 14;

fn fault_name(vector: usize) -> &'static str {
    match vector {
        0 => "divide error",
        1 => "debug trap",
        NMI => "non-maskable interrupt",
        3 => "breakpoint",
        6 => "invalid opcode",
        8 => "double fault",
        12 => "stack segment fault",
        13 => "general protection fault",
        PAGE_FAULT => "page fault",
        16 => "x87 exception",
        17 => "alignment check",
        18 => "machine check",
        19 => "SIMD exception",
        _ => "unexpected exception",
    }
}

fn access(page_fault_code: usize) -> &'static str {
    if page_fault_code & 1 << 4 != 0 {
        "executing"
    } else if page_fault_code & 1 << 1 != 0 {
        "writing"
    } else {
        "reading"
    }
}

/// Halts the other CPUs and takes the console. It waits for no lock, since the holder may be the
/// code that has just failed.
fn take_over() {
    let me = cpu::current().index();
    match REPORTER.compare_exchange(NOBODY, me, SeqCst, SeqCst) {
        Ok(_) if cpu::all().len() > 1 => apic::halt_others(),
        Ok(_) => {}
        // The report itself has failed.
        Err(reporter) if reporter == me => {
            console::seize();
            host::power_off(ABORTED);
        }
        Err(_) => host::halt(),
    }
    console::seize();
}

/// Stops the kernel from the system stack, when its own state cannot be trusted.
pub(crate) fn stop(why: fmt::Arguments<'_>) -> ! {
    take_over();
    report!("{why}");
    tools::print_last_backtrace_here();
    host::power_off(ABORTED)
}

/// Something has written past the end of a segment. Ending only that thread would leave the others
/// to run on a damaged heap.
pub(crate) fn overrun(task: &'static Task, site: Site) -> ! {
    take_over();
    report!("{task} ran off the end of a segment, and memory may be damaged");
    tools::print_last_backtrace(task, site);
    host::power_off(ABORTED)
}
