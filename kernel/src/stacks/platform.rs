//! What the runtime asks of a kernel: memory, a system stack, and an answer to overflow.

use core::alloc::Layout;
use core::arch::naked_asm;
use core::mem::offset_of;
use core::ptr::NonNull;

use stacklet::{Event, Overflow, Platform, Site, Stack};

use super::habits;
use crate::memory::{self, guarded};
use crate::records::cpu::{self, Cpu, CpuTask};
use crate::records::task::Task;
use crate::upcalls::{self, tools};

pub(crate) struct Kernel;

stacklet::install!(Kernel);

/// What the proof may assume of the system stack: far less than it has.
const SERVICE_BYTES: usize = 8 << 10;

fn layout(bytes: usize) -> Option<Layout> {
    Layout::from_size_align(bytes, 16).ok()
}

// SAFETY: the heap gives aligned memory that is the caller's alone, and the trampoline is as asked.
unsafe impl Platform for Kernel {
    /// As much as a thread has on Linux.
    const GUARDED_RESERVE: usize = 8 << 20;

    fn allocate(bytes: usize) -> Option<NonNull<u8>> {
        let depth = || cpu::current().stack_in_use().tcb.stack.extent(0).0;
        memory::allocate_for_stack(layout(bytes)?, depth)
    }

    unsafe fn release(memory: NonNull<u8>, bytes: usize) {
        // SAFETY: `allocate` made this same layout for it.
        unsafe { memory::release(memory, layout(bytes).unwrap_unchecked()) }
    }

    fn allocate_guarded(bytes: usize) -> Option<NonNull<[u8]>> {
        guarded::allocate(bytes, cpu::current().stack_in_use().tcb.stack.extent(0).0)
    }

    unsafe fn release_guarded(memory: NonNull<[u8]>) {
        // SAFETY: the caller's promise.
        unsafe { guarded::release(memory.cast()) }
    }

    fn expected_room(stack: &Stack, site: Site) -> usize {
        habits::expected_room(Task::owning(stack), site.sp)
    }

    // Like `__stacklet_system_call`, but the thread is in a prologue, where every register but r11
    // may hold an argument. So the address of the thread's TCB waits on the system stack while the
    // %fs base points at the system task's.
    //
    //            the thread's segment                 the system stack
    //    r10 -> | the request       |          top -> +-------------------+
    //           | return address    |                 | the thread's TCB  |
    //    rbp -> | saved rbp         |                 | the system's TCB  |
    //           | rflags            |                 | the service       |
    //
    //   in:       r10 = the request
    //   keeps:    every register but r10 and r11, the interrupt flag and the %fs base
    //   service:  r10 = the request, r11 = the thread's `Stack`; interrupts are off
    #[unsafe(naked)]
    #[unsafe(link_section = ".text.stacklet.platform")]
    unsafe extern "C" fn on_system_stack() {
        naked_asm!(
            stacklet::asm_macros!(),
            ".cfi_startproc",
            "stacklet_frame",
            "pushfq",
            "cli",
            "mov r11, gs:[{system} + {task}]",
            "cmp r11, fs:[0]",
            "je 2f",
            "stacklet_switch {service_bytes}",
            "mov rsp, gs:[{system} + {top}]",
            "push qword ptr fs:[0]",
            "push r11",
            "wrfsbase r11",
            "mov r11, [rsp + 8]",
            "add r11, {stack}",
            "call {service}",
            "mov r11, [rsp + 8]",
            "wrfsbase r11",
            "lea rsp, [rbp - 8]",
            "popfq",
            ".cfi_remember_state",
            "stacklet_leave",
            "ret",
            ".cfi_restore_state",
            // The system stack itself has run out. The fault handler has a stack to say so on.
            "2:",
            ".globl __stacklet_system_overflow",
            "__stacklet_system_overflow:",
            "ud2",
            ".cfi_endproc",
            system = const offset_of!(Cpu, system),
            task = const offset_of!(CpuTask, task),
            top = const offset_of!(CpuTask, top),
            stack = const offset_of!(Task, tcb.stack),
            service_bytes = const SERVICE_BYTES,
            service = sym stacklet::service,
        )
    }

    fn overflow(stack: &Stack, overflow: Overflow) -> ! {
        upcalls::on_overflow(Task::owning(stack), overflow)
    }

    fn is_observing() -> bool {
        tools::wants_stack_events()
    }

    fn observe(stack: &Stack, event: Event) {
        tools::stack_event(Task::owning(stack), event);
    }
}
