//! The kernel as the runtime's platform.

use core::alloc::Layout;
use core::arch::naked_asm;
use core::mem::offset_of;
use core::ptr::NonNull;

use stacklet::{Cause, Event, Overflow, Platform, Stack};

use crate::cpu::{Context, Cpu};
use crate::host::trace;
use crate::thread::task::{Kind, Task};
use crate::{cpu, fatal, handler, memory};

pub(crate) struct Kernel;

stacklet::install!(Kernel);

/// What the proof may assume of the system stack: far less than it has.
const SERVICE_BYTES: usize = 8 << 10;

/// A stack that is less deep than this may take as much again from the heap's last bytes. It is
/// enough for the large stack.
const SHALLOW_BYTES: usize = 80 << 10;

fn is_current_stack_shallow() -> bool {
    let current = cpu::current().current.get();
    current.is_none_or(|task| task.tcb.stack.extent(0).0 < SHALLOW_BYTES)
}

fn layout(bytes: usize) -> Option<Layout> {
    Layout::from_size_align(bytes, 16).ok()
}

// SAFETY: the heap gives aligned memory that is the caller's alone, and the trampoline is as asked.
unsafe impl Platform for Kernel {
    fn allocate(bytes: usize) -> Option<NonNull<u8>> {
        let may_use_headroom = || bytes <= SHALLOW_BYTES && is_current_stack_shallow();
        memory::allocate_with(layout(bytes)?, may_use_headroom)
    }

    unsafe fn release(memory: NonNull<u8>, bytes: usize) {
        // SAFETY: `allocate` made this same layout for it.
        unsafe { memory::release(memory, layout(bytes).unwrap_unchecked()) }
    }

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
            // With no register to spare, the two TCBs change places through the new stack.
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
            task = const offset_of!(Context, task),
            top = const offset_of!(Context, top),
            stack = const offset_of!(Task, tcb.stack),
            service_bytes = const SERVICE_BYTES,
            service = sym stacklet::service,
        )
    }

    fn overflow(stack: &Stack, overflow: Overflow) -> ! {
        let task = Task::owning(stack);
        trace::overflow(task, &overflow);
        match task.kind {
            _ if overflow.cause == Cause::Overrun => fatal::overrun(task, overflow.site),
            // SAFETY: we are on the system stack, and a thread was running, not the handler.
            Kind::Thread => unsafe { handler::on_overflow(task, overflow) },
            Kind::Handler => handler::abandon(format_args!("overflowed: {}", overflow.cause)),
            Kind::System => fatal::stop(format_args!("the fault stack overflowed")),
        }
    }

    fn is_observing() -> bool {
        trace::is_on()
    }

    fn observe(stack: &Stack, event: Event) {
        trace::stack_event(Task::owning(stack), event);
    }
}
