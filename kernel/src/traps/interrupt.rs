//! From the interrupt table to the scheduler. `interrupt.s` has the first instructions.

use alloc::boxed::Box;
use core::mem::offset_of;

use super::{handler, page_fault};
use crate::machine::apic::{self, SPURIOUS_VECTOR, TIMER_VECTOR, WAKE_VECTOR};
use crate::machine::doze;
use crate::machine::registers::{DEFAULT_MXCSR, Interrupted};
use crate::machine::tables::{Idt, Ist};
use crate::records::cpu::{Cpu, CpuTask};
use crate::records::system::enter_cpu_task;
use crate::sched::timer::{self, Tick};

const FAULT_VECTORS: u8 = 32;
const FAULT_STUB_BYTES: usize = 16;

core::arch::global_asm!(
    stacklet::asm_macros!(),
    enter_cpu_task!(),
    include_str!("interrupt.s"),
    cpu_handler = const offset_of!(Cpu, handler),
    cpu_fault = const offset_of!(Cpu, fault),
    cpu_interrupted = const offset_of!(Cpu, interrupted),
    own_task = const offset_of!(CpuTask, task),
    own_top = const offset_of!(CpuTask, top),
    interrupted_bytes = const size_of::<Interrupted>(),
    general_registers = const offset_of!(Interrupted, registers),
    timer_vector = const TIMER_VECTOR,
    wake_vector = const WAKE_VECTOR,
    fault_stub_bytes = const FAULT_STUB_BYTES,
    default_mxcsr = const DEFAULT_MXCSR,
    on_interrupt = sym on_interrupt,
    on_fault = sym page_fault::on_fault,
);

unsafe extern "C" {
    safe static __stacklet_fault_stubs: u8;
    safe static __stacklet_timer_interrupt: u8;
    safe static __stacklet_wake_interrupt: u8;
    safe static __stacklet_spurious_interrupt: u8;
}

pub(crate) fn table() -> Idt {
    let mut idt = Idt::new();
    for vector in 0..FAULT_VECTORS {
        let offset = usize::from(vector) * FAULT_STUB_BYTES;
        let stub = (&raw const __stacklet_fault_stubs).wrapping_add(offset);
        // SAFETY: `interrupt.s` has this vector's stub there.
        unsafe { idt.set(vector, stub, Ist::Fault) };
    }
    let mut dozing = Box::new(idt.clone());
    let returns_at_once = &raw const __stacklet_spurious_interrupt;
    for (vector, stub) in [
        (TIMER_VECTOR, &raw const __stacklet_timer_interrupt),
        (WAKE_VECTOR, &raw const __stacklet_wake_interrupt),
        (SPURIOUS_VECTOR, returns_at_once),
    ] {
        // SAFETY: as above.
        unsafe {
            idt.set(vector, stub, Ist::Interrupt);
            dozing.set(vector, returns_at_once, Ist::None);
        }
    }
    doze::init(Box::leak(dozing));
    idt
}

/// Runs as the handler task.
extern "C" fn on_interrupt(registers: &Interrupted) -> ! {
    apic::end_of_interrupt();
    if registers.vector == usize::from(TIMER_VECTOR) {
        timer::call_handler(Tick { pc: registers.rip });
    }
    handler::finish()
}
