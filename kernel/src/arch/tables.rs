//! The GDT and TSS of each CPU, and the IDT that they share.

use alloc::boxed::Box;
use core::sync::atomic::{AtomicPtr, Ordering::SeqCst};

use x86_64::VirtAddr;
use x86_64::instructions::tables::{lidt, load_tss};
use x86_64::registers::segmentation::{DS, ES, SS, Segment, SegmentSelector};
use x86_64::structures::DescriptorTablePointer;
use x86_64::structures::gdt::{Descriptor, GlobalDescriptorTable};
use x86_64::structures::idt::Entry;
use x86_64::structures::tss::TaskStateSegment;

use super::apic;
use crate::cpu;

pub(super) const FAULT_STUB_BYTES: usize = 16;
const FAULT_VECTORS: u8 = 32;

const INTERRUPT_STACK: u16 = 0;
const FAULT_STACK: u16 = 1;

/// The first descriptor after the null one.
const CODE: SegmentSelector = SegmentSelector(8);

/// The crate's own table type wants `extern "x86-interrupt"` handlers, which stable Rust lacks.
type Idt = [Entry<()>; 256];

static IDT: AtomicPtr<Idt> = AtomicPtr::new(core::ptr::null_mut());

unsafe extern "C" {
    fn __stacklet_load_code_segment(selector: u64);
    safe static __stacklet_fault_stubs: u8;
    safe static __stacklet_timer_interrupt: u8;
    safe static __stacklet_wake_interrupt: u8;
    safe static __stacklet_spurious_interrupt: u8;
}

/// Builds the IDT.
pub(crate) fn init() {
    let idt: &mut Idt = Box::leak(Box::new([Entry::missing(); 256]));
    let mut set = |vector: u8, stub: *const u8, stack: u16| {
        // SAFETY: each stub of `interrupt.s` expects this vector and this stack.
        unsafe {
            let gate = idt[usize::from(vector)].set_handler_addr(VirtAddr::from_ptr(stub));
            gate.set_code_selector(CODE).set_stack_index(stack);
        }
    };
    for vector in 0..FAULT_VECTORS {
        let offset = usize::from(vector) * FAULT_STUB_BYTES;
        let stub = (&raw const __stacklet_fault_stubs).wrapping_add(offset);
        set(vector, stub, FAULT_STACK);
    }
    for (vector, stub) in [
        (apic::TIMER_VECTOR, &raw const __stacklet_timer_interrupt),
        (apic::WAKE_VECTOR, &raw const __stacklet_wake_interrupt),
        (
            apic::SPURIOUS_VECTOR,
            &raw const __stacklet_spurious_interrupt,
        ),
    ] {
        set(vector, stub, INTERRUPT_STACK);
    }
    IDT.store(idt, SeqCst);
}

/// Gives the calling CPU its tables.
pub(crate) fn load() {
    let cpu = cpu::current();
    let tss = Box::leak(Box::new(TaskStateSegment::new()));
    for (stack, frame) in [
        (INTERRUPT_STACK, &cpu.frame),
        (FAULT_STACK, &cpu.fault_frame),
    ] {
        let end = frame.get().wrapping_add(1);
        tss.interrupt_stack_table[usize::from(stack)] = VirtAddr::from_ptr(end);
    }

    let gdt = Box::leak(Box::new(GlobalDescriptorTable::new()));
    assert_eq!(gdt.append(Descriptor::kernel_code_segment()), CODE);
    let data = gdt.append(Descriptor::kernel_data_segment());
    let task = gdt.append(Descriptor::tss_segment(tss));
    gdt.load();
    // SAFETY: the selectors are this GDT's, and all three tables live for ever. The %fs and %gs
    // selectors stay as they are: loading one would clear its base.
    unsafe {
        __stacklet_load_code_segment(CODE.0.into());
        SS::set_reg(data);
        DS::set_reg(data);
        ES::set_reg(data);
        load_tss(task);
        lidt(&DescriptorTablePointer {
            limit: size_of::<Idt>() as u16 - 1,
            base: VirtAddr::from_ptr(IDT.load(SeqCst)),
        });
    }
}
