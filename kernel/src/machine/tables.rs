//! The GDT and TSS of each CPU, and the IDT that they share.

use core::cell::UnsafeCell;

use x86_64::VirtAddr;
use x86_64::instructions::tables::{lidt, load_tss};
use x86_64::registers::segmentation::{DS, ES, SS, Segment, SegmentSelector};
use x86_64::structures::DescriptorTablePointer;
use x86_64::structures::gdt::{Descriptor, GlobalDescriptorTable};
use x86_64::structures::idt::Entry;
use x86_64::structures::tss::TaskStateSegment;

use super::registers::Interrupted;

/// The first descriptor after the null one.
const CODE: SegmentSelector = SegmentSelector(8);

/// An entry of the *interrupt stack table* (IST): a stack that the CPU moves to before it pushes
/// anything. Without one it would push on the thread's segment, which may have no room left.
#[derive(Clone, Copy)]
pub(crate) enum Ist {
    Interrupt,
    Fault,
    /// Only for a CPU that is known to be on the system stack.
    None,
}

/// The crate's own table type wants `extern "x86-interrupt"` handlers, which stable Rust lacks.
#[derive(Clone)]
pub(crate) struct Idt([Entry<()>; 256]);

impl Idt {
    pub fn new() -> Self {
        Self([Entry::missing(); _])
    }

    /// # Safety
    ///
    /// The code at `stub` expects this vector and this stack.
    pub unsafe fn set(&mut self, vector: u8, stub: *const u8, stack: Ist) {
        // SAFETY: the caller's promise.
        unsafe {
            let gate = self.0[usize::from(vector)].set_handler_addr(VirtAddr::from_ptr(stub));
            gate.set_code_selector(CODE);
            if !matches!(stack, Ist::None) {
                gate.set_stack_index(stack as u16);
            }
        }
    }

    /// Puts the table into use on the calling CPU.
    pub fn load(&'static self) {
        let pointer = DescriptorTablePointer {
            limit: size_of::<Self>() as u16 - 1,
            base: VirtAddr::from_ptr(self),
        };
        // SAFETY: the table lives for ever, and `set` was promised that its gates are right.
        unsafe { lidt(&pointer) }
    }
}

/// The tables that a CPU cannot share.
#[derive(Default)]
pub(crate) struct CpuTables {
    gdt: GlobalDescriptorTable,
    tss: TaskStateSegment,
}

/// Puts the tables into use on the calling CPU. `stacks` are in the order of [`Ist`].
pub(crate) fn load(
    CpuTables { gdt, tss }: &'static mut CpuTables,
    idt: &'static Idt,
    stacks: [&'static UnsafeCell<Interrupted>; 2],
) {
    for (index, stack) in stacks.into_iter().enumerate() {
        tss.interrupt_stack_table[index] = VirtAddr::from_ptr(stack.get().wrapping_add(1));
    }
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
    }
    idt.load();
}

unsafe extern "C" {
    fn __stacklet_load_code_segment(selector: u64);
}

// No `mov` can load %cs, so this returns to its caller by a far return.
core::arch::global_asm!(
    stacklet::asm_macros!(),
    "stacklet_function __stacklet_load_code_segment",
    "stacklet_resume",
    "pop rax",
    "push rdi",
    "push rax",
    "retfq",
    "stacklet_end __stacklet_load_code_segment",
);
