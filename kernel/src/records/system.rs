//! The only doors from a thread into the kernel. `system.s` and `switch.s` have their other sides.
//!
//! Any call on a thread's stack may need a new segment. If the thread held the heap's lock at that
//! moment, growing would deadlock; and if growing failed, the thread would end with the lock still
//! held. So kernel data is touched only on the CPU's *system stack*, which is fixed and large enough.

use core::convert::Infallible;
use core::mem::offset_of;

use stacklet::__private::{Callback, call_back, hand_over};

use super::cpu::{self, Cpu, CpuTask};
use super::task::{Kind, Task};
use crate::machine::registers::Interrupted;

/// The assembler macro `enter_cpu_task TASK`, which moves to the top of one of this CPU's own tasks
/// and clobbers `rax`.
///
/// A check compares `rsp` with the limit at `%fs:0x70`, so the two must change together. If only
/// `rsp` moved, the next function would compare the new stack with the old one's limit.
macro_rules! enter_cpu_task {
    () => {
        r"
        .ifndef .Lenter_cpu_task
        .set .Lenter_cpu_task, 1
        .macro enter_cpu_task task
            mov rax, gs:[\task + {own_task}]
            wrfsbase rax
            stacklet_switch 0
            mov rsp, gs:[\task + {own_top}]
        .endm
        .endif
        "
    };
}
pub(crate) use enter_cpu_task;

core::arch::global_asm!(
    stacklet::asm_macros!(),
    enter_cpu_task!(),
    include_str!("system.s"),
    include_str!("switch.s"),
    cpu_system = const offset_of!(Cpu, system),
    cpu_handler = const offset_of!(Cpu, handler),
    cpu_registers = const offset_of!(Cpu, registers),
    cpu_interrupted = const offset_of!(Cpu, interrupted),
    own_task = const offset_of!(CpuTask, task),
    own_top = const offset_of!(CpuTask, top),
    task_saved_sp = const offset_of!(Task, tcb.platform.saved_sp),
    general_registers = const offset_of!(Interrupted, registers),
);

/// What a CPU runs next. `None` halts it until an interrupt.
pub(crate) type Next = Option<&'static Task>;

stacklet::routines_that_call_back! {
    fn __stacklet_system_call(data: *mut (), f: Callback);
    fn __stacklet_switch(data: *mut (), f: Callback<&'static Task, (), (), Next>);
    fn __stacklet_park(data: *mut (), f: Callback<&'static Task, (), (), Next>);
    fn __stacklet_run(next: Next) -> !;
    fn __stacklet_enter_handler(f: Callback<(), (), (), Infallible>, data: *mut ()) -> !;
}

/// Runs `f` on the system stack with interrupts off, where it may take kernel locks. It must not
/// call a program's code. Calls may nest.
#[inline]
pub(crate) fn call<F: FnOnce() -> R, R>(f: F) -> R {
    // SAFETY: the routine calls its callback once, with its data.
    unsafe {
        call_back(
            move |(), (), ()| f(),
            |data, shim| __stacklet_system_call(data, shim),
        )
    }
}

/// Suspends the running thread, passes it to `f` on the system stack, and runs what `f` returns.
///
/// Once `f` has put the thread where another CPU can find it, the thread may be running again, and
/// `f` must not touch its stack.
#[inline]
pub(crate) fn switch(f: impl FnOnce(&'static Task) -> Next) {
    suspend(false, f);
}

/// The same. If `is_long`, the link knows that the thread may stay suspended for long.
#[inline]
pub(crate) fn suspend(is_long: bool, f: impl FnOnce(&'static Task) -> Next) {
    if Task::running().kind != Kind::Thread {
        cannot_block();
    }
    // SAFETY: the caller is a thread, and each routine calls its callback once, with its data.
    unsafe {
        hand_over(
            move |task, (), ()| f(task),
            |data, shim| match is_long {
                true => __stacklet_park(data, shim),
                false => __stacklet_switch(data, shim),
            },
        );
    }
}

#[cold]
fn cannot_block() -> ! {
    panic!("a handler cannot block or yield");
}

/// Abandons the running task's frames, and runs what `f` returns on the system stack.
#[inline]
pub(crate) fn leave(f: impl FnOnce() -> Next) -> ! {
    // SAFETY: this is the system stack, and the scheduler has made `f`'s answer the current thread.
    call(|| unsafe { __stacklet_run(f()) })
}

/// Abandons the system stack, and runs `f` at the top of this CPU's handler stack.
///
/// # Safety
///
/// The caller is on the system stack, and the handler task is not in use.
pub(crate) unsafe fn enter_handler<F: FnOnce() -> Infallible>(f: F) -> ! {
    // SAFETY: the caller's promise. `f` is read before the handler needs the system stack, since
    // the shim's frame fits the handler's first segment.
    unsafe {
        hand_over(
            move |(), (), ()| f(),
            |data, shim| __stacklet_enter_handler(shim, data),
        )
    }
}

/// Whether the caller is on the system stack.
pub(crate) fn is_running() -> bool {
    // A thread that migrates between these two reads still gets `false`: it is no CPU's system task.
    Task::running_address() == cpu::current().system.task.get()
}
