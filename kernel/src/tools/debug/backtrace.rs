//! Prints a walk. The kernel knows only addresses: the command gives them names and lines.

use core::arch::asm;
use core::fmt;

use spin::mutex::SpinMutex;
use stacklet::Site;
use stacklet::walk::format::RBP;
use stacklet::walk::{End, Registers, Walk};

use super::{registers, walk_from};
use crate::machine::registers::Interrupted;
use crate::machine::{console, host};
use crate::records::cpu::{self, Cpu};
use crate::records::system;
use crate::records::task::Task;
use crate::{eprint, eprintln};

/// The longest cycle of calls that is folded.
const LONGEST_CYCLE: usize = 32;
/// A recursion with no cycle is cut after this many frames, and shows only its last few.
const MOST_SHOWN: usize = 64;
const LAST_SHOWN: usize = 16;
/// An overflow can have millions of frames. After this many, all but the oldest segments are skipped.
const MOST_WALKED: usize = 50_000;
const OLDEST_BYTES: usize = 64 << 10;

const INVALID_OPCODE: usize = 6;

/// Keeps the lines of two backtraces apart.
static PRINTING: SpinMutex<()> = SpinMutex::new(());

/// Prints a walk to standard error, with boundaries marked and recursions folded.
pub fn print_walk(walk: Walk<'_>) {
    system::call(|| {
        let _printing = PRINTING.lock();
        print(walk);
    });
}

/// Prints where `task` was when it called the runtime.
pub(crate) fn print_backtrace(task: &'static Task, site: Site) {
    // SAFETY: the task stands still until its overflow has been handled.
    print_walk(unsafe { walk_from(&task.tcb.stack, site.into()) });
}

/// Prints where the running task is. It needs next to no stack, which may be why it is called.
#[inline(never)]
pub(crate) fn print_backtrace_here() {
    let (stack, (pc, sp, mut fp)) = (&Task::running().tcb.stack, here());
    system::call(|| {
        let registers = Registers::interrupted(pc, sp).kept_at(RBP as u16, &raw mut fp);
        // SAFETY: the task waits in this call.
        let mut walk = unsafe { walk_from(stack, registers) };
        walk.next();
        print_walk(walk);
    });
}

/// The caller's `rip`, `rsp` and `rbp`.
#[inline(always)]
fn here() -> (usize, usize, usize) {
    let (pc, sp, fp);
    // SAFETY: it only reads registers. No output is in rbp, or it would have been saved before.
    unsafe {
        asm!("mov rcx, rbp", "mov rdx, rsp", "2: lea rax, [rip + 2b]", out("rax") pc, out("rdx") sp, out("rcx") fp);
    }
    (pc, sp, fp)
}

// These three are for a kernel that is stopping, and trust no lock.

pub(crate) fn print_last_backtrace(task: &'static Task, site: Site) {
    print_last(task, site.into());
}

pub(crate) fn print_last_backtrace_here() {
    let (pc, sp, mut fp) = here();
    let registers = Registers::interrupted(pc, sp).kept_at(RBP as u16, &raw mut fp);
    print_last(Task::running_address(), registers);
}

pub(crate) fn print_fault_backtrace(task: *const Task, saved: &Interrupted) {
    // SAFETY: the fault saved the registers, and a backtrace writes none.
    let registers = unsafe { registers::of_interrupted(core::ptr::from_ref(saved).cast_mut()) };
    print_last(task, registers);
    if saved.vector == INVALID_OPCODE {
        // The command can decode it, and say which extension it belongs to.
        host::record(format_args!("invalid {:x}", saved.rip));
    }
}

fn print_last(task: *const Task, registers: Registers) {
    if let Some(walk) = last_walk(cpu::current(), task, registers) {
        print(walk);
    }
}

/// A walk that starts on the system stack goes on into the thread that it was working for.
pub(super) fn last_walk(
    cpu: &Cpu,
    task: *const Task,
    registers: Registers,
) -> Option<Walk<'static>> {
    if !super::mapped::is_mapped(task as usize..task.wrapping_add(1) as usize) {
        return None;
    }
    // SAFETY: every task starts with a TCB, even that of the boot stack.
    let stack = unsafe { &(*task).tcb.stack };
    let is_system =
        |thread: &&Task| !core::ptr::eq(*thread, task) && task != cpu.handler.task.get();
    let system_stack = stack.limit().saturating_sub(stacklet::reserve())..cpu.system.top.get();
    // SAFETY: no task will run again, and the system stack has been found to be mapped.
    Some(unsafe {
        match cpu.current.get().filter(is_system) {
            Some(thread) if super::mapped::is_mapped(system_stack.clone()) => {
                walk_from(&thread.tcb.stack, registers).starting_on(system_stack)
            }
            _ => walk_from(stack, registers),
        }
    })
}

pub(super) fn print(mut walk: Walk<'_>) {
    let mut printer = Printer::new(true);
    while let Some(frame) = walk.next() {
        // The first frame's callee is not shown, so neither is a boundary between the two.
        let is_marked = frame.is_after_boundary() && printer.count > 0;
        printer.add(frame.instruction(), is_marked);
        if printer.count == MOST_WALKED
            && let skipped @ 1.. = walk.skip_segments(OLDEST_BYTES)
        {
            printer.finish();
            eprintln!("      ... segments skipped: {skipped}");
            printer = Printer::new(false);
        }
    }
    printer.finish();
    match walk.end() {
        Some(End::UnknownCode) => eprintln!("      ... that code has no unwind information"),
        Some(End::Damaged) => eprintln!("      ... the rest of the stack is damaged"),
        _ => {}
    }
}

/// Prints frames as they come, and holds back those that say nothing new.
struct Printer {
    /// The latest frames, in a ring: the instruction, and whether a boundary came before.
    recent: [(usize, bool); 2 * LONGEST_CYCLE],
    count: usize,
    shown: usize,
    is_numbered: bool,
    /// The length of the cycle that the latest frames repeat, or 0.
    cycle: usize,
    /// The frames that are held back, and the boundaries among them.
    held: usize,
    held_boundaries: usize,
}

impl Printer {
    fn new(is_numbered: bool) -> Self {
        Self {
            recent: [(0, false); _],
            count: 0,
            shown: 0,
            is_numbered,
            cycle: 0,
            held: 0,
            held_boundaries: 0,
        }
    }

    /// The frame that came `age` frames before the latest.
    fn frame(&self, age: usize) -> (usize, bool) {
        self.recent[(self.count - 1 - age) % self.recent.len()]
    }

    fn add(&mut self, instruction: usize, is_after_boundary: bool) {
        self.recent[self.count % self.recent.len()] = (instruction, is_after_boundary);
        self.count += 1;
        if self.cycle != 0 && instruction != self.frame(self.cycle).0 {
            self.release(0, 1);
        }
        if self.cycle != 0 || self.shown >= MOST_SHOWN {
            self.held += 1;
            self.held_boundaries += usize::from(is_after_boundary);
            return;
        }
        self.show(0);
        let came_twice =
            |&cycle: &usize| (0..cycle).all(|age| self.frame(age).0 == self.frame(age + cycle).0);
        let longest = LONGEST_CYCLE.min(self.count / 2);
        self.cycle = (1..=longest).rev().find(came_twice).unwrap_or(0);
    }

    fn finish(&mut self) {
        self.release(if self.cycle == 0 { LAST_SHOWN } else { 0 }, 0);
    }

    fn show(&mut self, age: usize) {
        let (instruction, is_after_boundary) = self.frame(age);
        if is_after_boundary {
            eprintln!("      -- segment boundary --");
        }
        let number: &dyn fmt::Display = if self.is_numbered {
            &(self.count - 1 - age)
        } else {
            &"?"
        };
        if console::has_command() {
            host::record(format_args!("frame {number} {instruction:x}"));
        } else {
            eprintln!("{number:>4}: {instruction:#x}");
        }
        self.shown += 1;
    }

    /// Prints one line for the frames that were held back, and then the `last` of them in full. The
    /// newest of them has this `age`.
    fn release(&mut self, last: usize, age: usize) {
        // A line is not worth it for two frames.
        let last = if self.held <= last + 2 {
            self.held
        } else {
            last
        };
        let ages = age..age + last;
        let boundaries =
            self.held_boundaries - ages.clone().filter(|&age| self.frame(age).1).count();
        if self.held > last {
            eprint!("      ... {} more frames", self.held - last);
            match self.cycle {
                0 => {}
                1 => eprint!(" like the one above"),
                cycle => eprint!(" like the {cycle} above"),
            }
            match boundaries {
                0 => eprintln!(),
                1 => eprintln!(", across a boundary"),
                _ => eprintln!(", across {boundaries} boundaries"),
            }
        }
        ages.rev().for_each(|age| self.show(age));
        (self.cycle, self.held, self.held_boundaries) = (0, 0, 0);
    }
}
