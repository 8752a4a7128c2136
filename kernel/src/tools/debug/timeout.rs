//! The report of a run that has timed out: where each thread is, and then the trace and the figures.
//!
//! The command says that time is up by a non-maskable interrupt, which also reaches a loop that has
//! interrupts off. It may strike the holder of any lock, so nothing here takes one.

use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicPtr, Ordering::SeqCst};

use super::{End, Walk, backtrace, gdb, registers, world};
use crate::machine::console::{self, report};
use crate::machine::{MAX_CPUS, clock, host};
use crate::records::cpu::{self, Cpu};
use crate::records::task::{Kind, State, Task};
use crate::stacks::task::threads_spawned;
use crate::tools::statistics;

const TIMED_OUT: u8 = 124;
/// How many threads that are on no CPU get a backtrace: so many that are ready, and so many blocked.
const MOST_SHOWN: usize = 16;
/// How long another CPU may take to halt, on a busy host.
const PATIENCE_NANOSECONDS: u64 = 2_000_000_000;

/// The task that each CPU was in when the interrupt came. Its registers are the `fault_registers`.
static HALTED_IN: [AtomicPtr<Task>; MAX_CPUS] = [const { AtomicPtr::new(ptr::null_mut()) }; _];

/// This CPU has had a non-maskable interrupt, and will not go back to `task`.
pub(crate) fn note_halt(task: *const Task) {
    HALTED_IN[cpu::current().index()].store(task.cast_mut(), SeqCst);
}

/// Reports and powers off, once the other CPUs have been told to halt. With no command, the
/// interrupt was the machine's own, and this returns.
pub(crate) fn time_is_up() {
    if !console::has_command() {
        return;
    }
    // The interrupt may have come in the middle of a line.
    host::record(format_args!("\nstopping"));
    let halted_in = |cpu: &Cpu| HALTED_IN[cpu.index()].load(SeqCst).cast_const();
    let deadline = clock::now() + PATIENCE_NANOSECONDS;
    while cpu::all().iter().any(|cpu| halted_in(cpu).is_null()) && clock::now() < deadline {
        core::hint::spin_loop();
    }
    // A list that was being changed may go round in a circle.
    let threads = || gdb::threads().take(threads_spawned() as usize + 1);
    threads().for_each(statistics::count_stack);

    for cpu in cpu::all() {
        show_cpu(cpu, halted_in(cpu));
    }
    for (is_blocked, state) in [(false, "ready to run"), (true, "blocked")] {
        let mut waiting = threads().filter(|&thread| {
            let is_in_state = matches!(thread.state.get(), State::Blocked(_)) == is_blocked;
            is_in_state && cpu::running(thread).is_none()
        });
        for thread in waiting.by_ref().take(MOST_SHOWN) {
            report!("{thread} was {state}");
            show_stopped(thread);
        }
        if let more @ 1.. = waiting.count() {
            report!("{more} more threads were {state}");
        }
    }
    host::power_off(TIMED_OUT)
}

fn show_cpu(cpu: &Cpu, task: *const Task) {
    if task.is_null() {
        return;
    }
    let (index, thread) = (cpu.index(), cpu.current.get());
    // SAFETY: the CPU has halted, and saved its registers there.
    let registers = unsafe { registers::of_interrupted(cpu.fault_registers.get()) };
    let walk = backtrace::last_walk(cpu, task, registers);
    // SAFETY: while threads run, the %fs base is always a task.
    let in_handler = unsafe { (*task).kind == Kind::Handler };
    if in_handler && let Some(walk) = walk.clone() {
        report!("a handler was running on CPU {index}");
        backtrace::print(walk);
    }
    if let Some(thread) = thread {
        report!("{thread} was running on CPU {index}");
        match walk.filter(|walk| !in_handler && leads_into(thread, task, walk.clone())) {
            Some(walk) => backtrace::print(walk),
            None => show_stopped(thread),
        }
    }
}

/// Whether a `walk` from `task` shows where `thread` is. One from the scheduler or from the midst of a
/// switch does not, and a thread that waits by yielding is there most of the time.
fn leads_into(thread: &Task, task: *const Task, mut walk: Walk<'_>) -> bool {
    if ptr::eq(thread, task) {
        return walk.nth(1).is_some() || walk.end() != Some(End::Complete);
    }
    walk.any(|frame| thread.tcb.stack.usage(frame.sp()).segments > 0)
}

/// Prints a backtrace from the registers that `thread` left when it last stopped.
fn show_stopped(thread: &Task) {
    let saved = &thread.tcb.platform;
    let suspended = NonNull::new(saved.saved_sp.get() as *mut _);
    // SAFETY: no thread will run again, and each of these places is in use while it is named.
    unsafe {
        let registers = (cpu::running(thread).and_then(world::registers_on))
            .or_else(|| Some(registers::of_interrupted(saved.preempted.get()?.as_ptr())))
            .or_else(|| Some(registers::of_suspended(suspended?.as_ptr())));
        if let Some(registers) = registers {
            backtrace::print(super::walk_from(&thread.tcb.stack, registers));
        }
    }
}
