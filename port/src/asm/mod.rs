//! What must not have a check: all that runs while the context and `rsp` disagree.
//!
//! It is written for `%fs`, as the runtime is, and the link moves both to `%gs` if the kernel asks.

use core::arch::{asm, global_asm};
use core::mem::offset_of;

use stacklet::__private::Callback;

use crate::cpu::{FIXED_BYTES, Fixed, Words};
use crate::thread::Context;
use crate::{Cpu, Overflow, Tcb, Thread, guard};

/// Where the runtime's TCB has these.
const WORDS: usize = offset_of!(stacklet::Tcb, platform);
const CONTEXT: usize = offset_of!(stacklet::Tcb, stack);

const CPU: usize = WORDS + offset_of!(Words, cpu);
const THREAD: usize = WORDS + offset_of!(Words, thread);
const NEXT_FIXED: usize = WORDS + offset_of!(Words, next_fixed);

// The assembly copies a context as nine words, and takes a `Cpu` or a `Thread` for its first field.
const _: () = {
    assert!(size_of::<Context>() == 9 * 8);
    assert!(CONTEXT + offset_of!(Context, limit) == <stacklet::Tcb>::LIMIT_OFFSET);
    assert!(offset_of!(Cpu, own) == 0 && offset_of!(Fixed, context) == 0);
};

global_asm!(
    stacklet::asm_macros!(),
    include_str!("contexts.s"),
    include_str!("boot.s"),
    include_str!("fixed.s"),
    include_str!("guard.s"),
    context = const CONTEXT,
    cpu = const CPU,
    thread = const THREAD,
    next_fixed = const NEXT_FIXED,
    is_shared = const WORDS + offset_of!(Words, is_shared),
    tcb_bytes = const size_of::<Tcb>(),
    fixed_size = const size_of::<Fixed>(),
    fixed_top = const offset_of!(Fixed, top),
    fixed_is_first = const offset_of!(Fixed, is_first),
    // The rest is for the segment's header, and for the checked code that runs on it.
    fixed_room = const FIXED_BYTES / 2,
    enter = sym guard::enter,
    leave = sym guard::leave,
);

stacklet::routines_that_call_back! {
    pub(crate) fn stacklet_guard(argument: *mut (), function: Callback);
    pub(crate) fn stacklet_on_system_stack(argument: *mut (), function: Callback);
}

#[allow(
    improper_ctypes,
    reason = "the assembly takes offsets from `offset_of!`"
)]
unsafe extern "C" {
    /// Gives this CPU a TCB whose limit lets every check pass, by setting the `%fs` base, or that of
    /// `%gs` after [`tcb_at_gs!`](crate::tcb_at_gs). Until then no checked function can run.
    ///
    /// The link takes the check from a function that calls this. It also makes the call itself, if
    /// the image's entry is compiled code. Assembly calls `stacklet_boot`, which keeps all registers.
    ///
    /// # Safety
    ///
    /// It runs in ring 0, before [`Cpu::start`], with the kernel at its final address.
    #[link_name = "stacklet_boot"]
    pub fn boot();

    /// What a context switch must add: makes `next` the thread whose stack grows. Null stands for
    /// the code that started this CPU, which keeps the stack that it came with.
    ///
    /// Assembly calls `stacklet_switch_to`, which keeps all registers but `r10` and `r11`.
    ///
    /// # Safety
    ///
    /// Interrupts are off, and `rsp` moves to the stack of `next` before any checked function is
    /// called or returns. The link refuses a caller that plainly does otherwise.
    #[link_name = "stacklet_switch_to"]
    pub fn switch_to(next: *const Thread);

    pub(crate) fn __stacklet_port_start(cpu: &Cpu, first: *const Fixed, tcb: *const Tcb);
    pub(crate) fn __stacklet_port_restart(
        overflow: *const Overflow,
        function: unsafe extern "C" fn(*const Overflow) -> !,
        context: *const Context,
        top: usize,
    ) -> !;

    safe static __stacklet_stress: usize;
}

/// Whether the image was linked to split at every call.
pub(crate) fn is_stressed() -> bool {
    __stacklet_stress != 0
}

/// Reads one of the [`Words`] of this CPU's TCB.
macro_rules! word {
    ($(#[$doc:meta])* $name:ident: $type:ty = $offset:expr) => {
        $(#[$doc])*
        #[unsafe(naked)]
        #[unsafe(link_section = ".text.stacklet.words")]
        pub(crate) extern "C" fn $name() -> *const $type {
            core::arch::naked_asm!("mov rax, fs:[{}]", "ret", const $offset)
        }
    };
}

word!(
    /// The running CPU.
    cpu: Cpu = CPU
);
word!(
    /// The running thread.
    thread: Thread = THREAD
);
word!(
    /// The first fixed stack that is not in use.
    next_fixed: Fixed = NEXT_FIXED
);

/// Ends at a fault that the kernel's own handler reports.
pub(crate) fn trap() -> ! {
    // SAFETY: it touches nothing.
    unsafe { asm!("ud2", options(noreturn, nomem, nostack)) }
}
