//! The PC: descriptor tables, the timer, the serial port and handlers.

use core::fmt::{self, Write};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use x86_64::VirtAddr;
use x86_64::instructions::segmentation::{CS, SS, Segment};
use x86_64::instructions::{hlt, interrupts, port::Port, tables};
use x86_64::registers::model_specific::GsBase;
use x86_64::structures::gdt::{Descriptor, GlobalDescriptorTable};
use x86_64::structures::idt::{InterruptDescriptorTable, InterruptStackFrame};
use x86_64::structures::tss::TaskStateSegment;

const PIC: u16 = 0x20;
const PIT: u16 = 0x40;
const QEMU_EXIT: u16 = 0xf4;
const SERIAL: u16 = 0x3f8;
const ACPI_CONTROL: u16 = 0x604;

const TIMER_VECTOR: u8 = 32;
const TIMER_DIVISOR: u16 = (1_193_182 / 1000) as u16;

/// At the `%gs` base.
#[repr(C)]
pub struct PerCpu {
    ticks: AtomicU64,
    pub tcb: stacklet_port::Tcb,
}

static CPU: PerCpu = PerCpu {
    ticks: AtomicU64::new(0),
    tcb: stacklet_port::Tcb::new(),
};

struct Tables {
    gdt: GlobalDescriptorTable,
    idt: InterruptDescriptorTable,
    tss: TaskStateSegment,
    fault_stack: [u8; 4096],
}

static mut TABLES: Tables = Tables {
    gdt: GlobalDescriptorTable::new(),
    idt: InterruptDescriptorTable::new(),
    tss: TaskStateSegment::new(),
    fault_stack: [0; 4096],
};

/// It is called once, first.
pub fn start() {
    GsBase::write(VirtAddr::from_ptr(&CPU));
    let all = &raw mut TABLES;
    // SAFETY: nothing else has the tables, and the selectors and the IST index are theirs.
    unsafe {
        let Tables {
            gdt,
            idt,
            tss,
            fault_stack,
        } = &mut *all;
        tss.interrupt_stack_table[0] = VirtAddr::from_ptr(fault_stack.as_ptr_range().end);
        let code = gdt.append(Descriptor::kernel_code_segment());
        let data = gdt.append(Descriptor::kernel_data_segment());
        let task = gdt.append(Descriptor::tss_segment(tss));
        gdt.load();
        CS::set_reg(code);
        SS::set_reg(data);
        tables::load_tss(task);

        idt.breakpoint.set_handler_fn(breakpoint).set_stack_index(0);
        idt.double_fault
            .set_handler_fn(double_fault)
            .set_stack_index(0);
        idt[TIMER_VECTOR].set_handler_fn(timer);
        idt.load();
    }
    // Only the timer, on its vector.
    send(PIC, &[0x11]);
    send(PIC + 1, &[TIMER_VECTOR, 4, 1, 0xfe]);
    send(PIT + 3, &[0x34]);
    send(PIT, &TIMER_DIVISOR.to_le_bytes());
}

/// It has no IST stack, so it runs on the thread that it preempts.
extern "x86-interrupt" fn timer(_: InterruptStackFrame) {
    CPU.ticks.fetch_add(1, Relaxed);
    send(PIC, &[0x20]);
    crate::threads::preempt();
}

extern "x86-interrupt" fn breakpoint(_: InterruptStackFrame) {
    println!(
        "breakpoint {} deep, from an IST stack of 4096 bytes",
        crate::descend(5000)
    );
}

extern "x86-interrupt" fn double_fault(frame: InterruptStackFrame, code: u64) -> ! {
    panic!("double fault {code} at {:?}", frame.instruction_pointer)
}

pub fn wait_for_tick() {
    let start = CPU.ticks.load(Relaxed);
    while CPU.ticks.load(Relaxed) == start {
        core::hint::spin_loop();
    }
}

fn send(port: u16, bytes: &[u8]) {
    for &byte in bytes {
        // SAFETY: none of these ports touches memory.
        unsafe { Port::new(port).write(byte) };
    }
}

struct Console;

impl Write for Console {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        send(SERIAL, text.as_bytes());
        Ok(())
    }
}

pub fn print_line(words: fmt::Arguments<'_>) {
    // The console cannot fail.
    let _ = interrupts::without_interrupts(|| writeln!(Console, "{words}"));
}

macro_rules! println {
    ($($words:tt)*) => { $crate::machine::print_line(format_args!($($words)*)) };
}
pub(crate) use println;

pub fn power_off(has_failed: bool) -> ! {
    if has_failed {
        send(QEMU_EXIT, &[1]);
    }
    loop {
        // SAFETY: it touches no memory.
        unsafe { Port::new(ACPI_CONTROL).write(0x2000_u16) };
        hlt();
    }
}
