//! The x86-64 machine: descriptor tables, the interrupt controller, and all the kernel's assembly.

pub(crate) mod apic;
pub(crate) mod frame;
pub(crate) mod smp;
pub(crate) mod system;
pub(crate) mod tables;

use core::mem::offset_of;

use crate::cpu::{Context, Cpu};
use crate::thread::task::Task;
use frame::Frame;

core::arch::global_asm!(
    stacklet::asm_macros!(),
    include_str!("system.s"),
    include_str!("interrupt.s"),
    include_str!("smp.s"),
    include_str!("string.s"),
    cpu_system = const offset_of!(Cpu, system),
    cpu_handler = const offset_of!(Cpu, handler),
    cpu_fault = const offset_of!(Cpu, fault),
    cpu_frame = const offset_of!(Cpu, frame),
    cpu_interrupted = const offset_of!(Cpu, interrupted),
    context_task = const offset_of!(Context, task),
    context_top = const offset_of!(Context, top),
    task_saved_sp = const offset_of!(Task, tcb.platform.saved_sp),
    frame_bytes = const size_of::<Frame>(),
    frame_registers = const offset_of!(Frame, registers),
    timer_vector = const apic::TIMER_VECTOR,
    wake_vector = const apic::WAKE_VECTOR,
    fault_stub_bytes = const tables::FAULT_STUB_BYTES,
    default_mxcsr = const frame::DEFAULT_MXCSR,
    trampoline = const smp::TRAMPOLINE,
    on_interrupt = sym crate::handler::on_interrupt,
    on_fault = sym crate::fatal::on_fault,
    starting_cpu = sym smp::STARTING,
    cpu_main = sym smp::cpu_main,
);
