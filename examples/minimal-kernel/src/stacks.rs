//! The port itself: memory for segments, a system stack, and a TCB for each thread.

use core::alloc::Layout;
use core::arch::naked_asm;
use core::mem::offset_of;
use core::ptr::NonNull;

use linked_list_allocator::LockedHeap;
use stacklet::{Overflow, Platform, Settings, Stack, Tcb};

use crate::machine::{self, say};

/// No growing thread may take this lock: a split would then wait for it for ever.
static HEAP: LockedHeap = LockedHeap::empty();

/// The system stack's TCB and initial stack pointer. With more CPUs, each has its own.
static mut SYSTEM_TCB: Tcb = Tcb::new([0; 4]);
static mut SYSTEM_TOP: usize = 0;
const SYSTEM_BYTES: usize = 32 << 10;

struct Kernel;
stacklet::install!(Kernel);

// SAFETY: the heap gives aligned, unshared memory, and the switch keeps what it must.
unsafe impl Platform for Kernel {
    fn allocate(bytes: usize) -> Option<NonNull<u8>> {
        let layout = Layout::from_size_align(bytes, 16).ok()?;
        HEAP.lock().allocate_first_fit(layout).ok()
    }

    unsafe fn release(memory: NonNull<u8>, bytes: usize) {
        let layout = Layout::from_size_align(bytes, 16).unwrap();
        // SAFETY: `allocate` gave out this memory with this layout.
        unsafe { HEAP.lock().deallocate(memory, layout) }
    }

    #[unsafe(naked)]
    #[unsafe(link_section = ".text.stacklet.platform")]
    unsafe extern "C" fn on_system_stack() {
        naked_asm!(
            stacklet::asm_macros!(),
            ".cfi_startproc",
            "stacklet_frame",
            "push qword ptr fs:[0]", // the thread's TCB
            "lea r11, [rip + {system_tcb}]",
            "wrfsbase r11", // checks now see the system stack's limit
            "stacklet_switch {system_bytes}",
            "mov rsp, [rip + {system_top}]",
            "mov r11, [rbp - 8]",
            "add r11, {stack}",
            "call {service}",
            "mov r11, [rbp - 8]",
            "wrfsbase r11",
            "stacklet_leave",
            "ret",
            ".cfi_endproc",
            system_tcb = sym SYSTEM_TCB,
            system_top = sym SYSTEM_TOP,
            system_bytes = const SYSTEM_BYTES,
            stack = const offset_of!(Tcb, stack),
            service = sym stacklet::service,
        )
    }

    /// A kernel with a scheduler would release the stack and run another thread. Here the
    /// demonstration is over.
    fn overflow(_: &Stack, overflow: Overflow) -> ! {
        say!("overflow at {} bytes: {}", overflow.depth, overflow.cause);
        machine::exit(0)
    }
}

/// Sets up the heap and the system stack.
///
/// # Safety
///
/// It is called once, first, with unused memory.
pub unsafe fn init(memory: *mut u8, bytes: usize) {
    let mut fixed = Settings::DEFAULT;
    (fixed.first_segment, fixed.check_only) = (SYSTEM_BYTES, true);
    let tcb = &raw const SYSTEM_TCB;
    // SAFETY: the caller's promise. Nothing else runs yet.
    unsafe {
        HEAP.lock().init(memory, bytes);
        SYSTEM_TOP = start_stack(&*tcb, &fixed).1;
    }
}

/// Gives `tcb` a first segment. Returns the segment's memory and the initial stack pointer.
fn start_stack(tcb: &Tcb, settings: &Settings) -> (NonNull<[u8]>, usize) {
    settings.validate().unwrap();
    let bytes = settings.first_segment_bytes();
    let memory = NonNull::slice_from_raw_parts(Kernel::allocate(bytes).unwrap(), bytes);
    // SAFETY: the settings are valid, and the memory is new, aligned and of the size they ask for.
    let top = unsafe { tcb.stack.start(memory, settings, false) };
    tcb.activate(0);
    (memory, top)
}

/// Runs `body` to its end on a stack that grows. Only the boot code calls it.
pub fn run_thread(settings: &Settings, body: extern "C" fn()) {
    let tcb = Tcb::new([0; 4]);
    let (memory, top) = start_stack(&tcb, settings);
    // SAFETY: `top` is the stack of `tcb`, which has no frames left once `body` has returned.
    unsafe {
        enter(&tcb, top, body);
        tcb.stack.release::<Kernel>();
        Kernel::release(memory.cast(), memory.len());
    }
}

/// All that split stacks add to a context switch: the `%fs` base changes along with `rsp`.
#[unsafe(naked)]
#[unsafe(link_section = ".text.stacklet.enter")]
unsafe extern "C" fn enter(tcb: *const Tcb, top: usize, body: extern "C" fn()) {
    naked_asm!(
        stacklet::asm_macros!(),
        ".cfi_startproc",
        "stacklet_frame",
        "push qword ptr fs:[0]",
        "wrfsbase rdi",
        "stacklet_switch 0",
        "mov rsp, rsi",
        "call rdx",
        "mov rax, [rbp - 8]",
        "wrfsbase rax",
        "stacklet_leave",
        "ret",
        ".cfi_endproc",
    )
}
