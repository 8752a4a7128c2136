//! What split stacks add. Elsewhere there are two fields, the heap's wrapper and a call at a switch.

use core::{alloc::Layout, mem::offset_of, ptr::NonNull};

use stacklet_port::{Cause, Cpu, Overflow, Port};

use crate::{machine, threads};

stacklet_port::tcb_at_gs!(offset_of!(machine::PerCpu, tcb));
stacklet_port::install!(Kernel);
struct Kernel;

// SAFETY: the heap is only ever locked on the system stack, and no thread lends out its frames.
unsafe impl Port for Kernel {
    fn allocate(bytes: usize) -> Option<NonNull<u8>> {
        // SAFETY: a segment is never empty.
        NonNull::new(unsafe { alloc::alloc::alloc(Layout::from_size_align(bytes, 16).ok()?) })
    }

    unsafe fn release(memory: NonNull<u8>, bytes: usize) {
        let layout = Layout::from_size_align(bytes, 16).unwrap();
        // SAFETY: `allocate` gave it out with this layout.
        unsafe { alloc::alloc::dealloc(memory.as_ptr(), layout) }
    }

    fn overflow(overflow: &Overflow) -> ! {
        assert!(!overflow.is_fatal && overflow.cause == Cause::Budget);
        machine::println!("runaway thread stopped at {} bytes", overflow.depth);
        threads::exit()
    }
}

pub fn start() {
    static CPU: Cpu = Cpu::new();
    // SAFETY: there is one CPU, and it comes here once.
    unsafe { CPU.start() }
}
