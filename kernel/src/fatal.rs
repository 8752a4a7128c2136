//! Panics and CPU faults, and the few ways in which the whole kernel stops.

use core::fmt;
use core::panic::PanicInfo;
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use stacklet::Site;
use x86_64::registers::control::Cr2;

use crate::arch::frame::{Frame, REGISTER_NAMES};
use crate::arch::{apic, system};
use crate::host::{self, console};
use crate::thread::JoinError;
use crate::thread::task::{Kind, Task};
use crate::{cpu, debug, eprint, eprintln, handler, process, sched};

/// The status of a run that could not start.
const REFUSED: u8 = 125;

const NOBODY: usize = usize::MAX;
/// The CPU that is stopping the kernel.
static REPORTER: AtomicUsize = AtomicUsize::new(NOBODY);

/// The panic handler that [`main!`](crate::main) installs.
pub fn panic(info: &PanicInfo<'_>) -> ! {
    if system::is_running() {
        stop(format_args!("the kernel {info}"));
    }
    let task = Task::running();
    // Formatting the message runs the program's code, which may panic in turn.
    if task.failure.replace(Some(JoinError::Panic)).is_none() {
        eprintln!("{task} {info}");
        debug::print_backtrace_here();
    }
    match task.kind {
        Kind::Thread => system::leave(|| sched::end::end_current(Some(JoinError::Panic))),
        _ => handler::abandon(format_args!("panicked")),
    }
}

/// Entered from `interrupt.s`. `task` is what the `%fs` base was.
pub(crate) extern "C" fn on_fault(frame: &Frame, task: *const Task) -> ! {
    unsafe extern "C" {
        safe static __stacklet_system_overflow: u8;
    }
    let cpu = cpu::current();
    cpu.serve_from_here();
    take_over();
    if frame.rip == &raw const __stacklet_system_overflow as usize {
        eprint!("the system stack overflowed");
    } else {
        eprint!("CPU fault: {}", fault_name(frame.vector));
    }
    if frame.vector == PAGE_FAULT {
        eprint!(" {} {:#x}", access(frame.error_code), Cr2::read_raw());
    }
    let thread = cpu
        .current
        .get()
        .filter(|&current| core::ptr::eq(current, task));
    match thread {
        Some(thread) => eprintln!(", in {thread}"),
        None => eprintln!(", outside any thread"),
    }

    let special = [
        ("rip", frame.rip),
        ("rsp", frame.rsp),
        ("flags", frame.rflags),
        ("error", frame.error_code),
        ("cpu", cpu.index()),
    ];
    let general = REGISTER_NAMES.into_iter().zip(frame.registers);
    for (index, (name, value)) in special.into_iter().chain(general).enumerate() {
        let end = if index % 4 == 3 { "\n" } else { "" };
        eprint!(" {name:>5} {value:016x}{end}");
    }
    debug::print_fault_backtrace(task, frame);
    host::power_off(process::ABORTED)
}

const PAGE_FAULT: usize = 14;

fn fault_name(vector: usize) -> &'static str {
    match vector {
        0 => "divide error",
        1 => "debug trap",
        2 => "non-maskable interrupt",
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

/// Halts the other CPUs and takes the console, trusting no lock.
fn take_over() {
    let me = cpu::current().index();
    match REPORTER.compare_exchange(NOBODY, me, SeqCst, SeqCst) {
        Ok(_) if cpu::all().len() > 1 => apic::halt_others(),
        Ok(_) => {}
        // The report itself has failed.
        Err(reporter) if reporter == me => {
            console::seize();
            host::power_off(process::ABORTED);
        }
        Err(_) => host::halt(),
    }
    console::seize();
}

/// Stops the kernel from the system stack, when its own state cannot be trusted.
pub(crate) fn stop(why: fmt::Arguments<'_>) -> ! {
    take_over();
    eprintln!("{why}");
    debug::print_last_backtrace_here();
    host::power_off(process::ABORTED)
}

/// A canary is dead, so the heap around it may be too.
pub(crate) fn overrun(task: &'static Task, site: Site) -> ! {
    take_over();
    eprintln!("{task} ran off the end of a segment, and memory may be damaged");
    eprintln!("if it calls unchecked code that needs more, raise --large-stack");
    debug::print_last_backtrace(task, site);
    host::power_off(process::ABORTED)
}

/// Gives up during boot, before the program has run.
pub(crate) fn refuse(why: fmt::Arguments<'_>) -> ! {
    eprintln!("stacklet: {why}");
    host::power_off(REFUSED)
}

pub(crate) fn out_of_memory() -> ! {
    refuse(format_args!("too little memory to boot: raise --mem"))
}
