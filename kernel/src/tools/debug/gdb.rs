//! What the gdb script (`cli/src/gdb/stacklet_kernel.py`) needs to find its way in the kernel's data.

use core::mem::offset_of;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use stacklet::walk::format;

use crate::machine::registers::{Interrupted, Suspended};
use crate::records::cpu::{self, Cpu};
use crate::records::list::Link;
use crate::records::task::{Reason, State, Task, Threads};
use crate::sched::wait;

/// Defines `__stacklet_layout`, a C string of `name=value` words.
macro_rules! layout {
    ($($name:ident = $value:expr,)*) => {
        core::arch::global_asm!(
            ".pushsection .rodata.stacklet.layout, \"a\", @progbits",
            ".globl __stacklet_layout",
            "__stacklet_layout:",
            $(concat!(".ascii \"", stringify!($name), "={} \""),)*
            ".byte 0",
            ".popsection",
            $(const $value,)*
        );
    };
}

const fn code(state: State) -> u8 {
    // SAFETY: a state is one byte, with no padding.
    unsafe { core::mem::transmute(state) }
}

layout! {
    cpu_bytes = size_of::<Cpu>(),
    cpu_current = offset_of!(Cpu, current),
    cpu_interrupted = offset_of!(Cpu, interrupted),
    cpu_frame = offset_of!(Cpu, registers),
    link_next = Link::NEXT,
    task_link = offset_of!(Task, thread_link),
    task_id = offset_of!(Task, id),
    task_name = offset_of!(Task, name),
    task_state = offset_of!(Task, state),
    task_frame = offset_of!(Task, tcb.platform.preempted),
    task_saved_sp = offset_of!(Task, tcb.platform.saved_sp),
    task_segment = offset_of!(Task, tcb.stack) + format::STACK_CURRENT,
    state_ready = code(State::Ready),
    state_waiting_on_mutex = code(State::Blocked(Reason::Mutex)),
    state_waiting_on_condvar = code(State::Blocked(Reason::Condvar)),
    state_waiting_on_channel = code(State::Blocked(Reason::Channel)),
    state_joining = code(State::Blocked(Reason::Join)),
    state_sleeping = code(State::Blocked(Reason::Sleep)),
    frame_bytes = size_of::<Interrupted>(),
    frame_registers = offset_of!(Interrupted, registers),
    frame_rip = offset_of!(Interrupted, rip),
    frame_rsp = offset_of!(Interrupted, rsp),
    suspended_registers = offset_of!(Suspended, r15),
    segment_prev = format::SEGMENT_PREV,
    segment_next = format::SEGMENT_NEXT,
    segment_base = format::SEGMENT_BASE,
    segment_limit = format::SEGMENT_LIMIT,
    segment_entered_from = format::SEGMENT_ENTERED_FROM,
    segment_blocks = format::SEGMENT_BLOCKS,
    block_next = format::BLOCK_NEXT,
    block_slot = format::BLOCK_SLOT,
    block_return = format::BLOCK_RETURN_ADDRESS,
    block_bytes = format::BLOCK_BYTES,
}

/// The addresses of the list of threads, of the first CPU's data, and of the layout. Naming that
/// keeps it in the image.
#[unsafe(export_name = "__stacklet_roots")]
static ROOTS: [AtomicUsize; 3] = [const { AtomicUsize::new(0) }; 3];

/// The threads, as a debugger finds them: with no lock. It is for a kernel that has stopped for good.
pub(super) fn threads() -> impl Iterator<Item = &'static Task> {
    // SAFETY: the root is null or the list's address, and nothing will change the list again.
    let threads = unsafe { (ROOTS[0].load(Relaxed) as *const Threads).as_ref() };
    threads.into_iter().flat_map(Threads::iter)
}

pub(crate) fn init() {
    unsafe extern "C" {
        safe static __stacklet_layout: u8;
    }
    let addresses = [
        &raw const wait::lock().threads as usize,
        &raw const *cpu::get(0) as usize,
        &raw const __stacklet_layout as usize,
    ];
    // Nothing in the program reads them, so the optimiser must be kept from knowing that.
    for (root, address) in core::hint::black_box(&ROOTS).iter().zip(addresses) {
        root.store(address, Relaxed);
    }
}
