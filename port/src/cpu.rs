//! What each CPU has: a TCB, and fixed stacks for the work that must not grow.

use core::cell::UnsafeCell;
use core::ptr::NonNull;
use core::sync::atomic::AtomicBool;

use stacklet::__private::call_back;
use stacklet::Settings;

use crate::guard::FIRST_SEGMENT_BYTES;
use crate::thread::Context;
use crate::{Thread, asm};

/// The system stack, one for a fault or an NMI that interrupts it, and one to report that this has
/// overflowed in turn.
const FIXED_STACKS: usize = 3;
pub(crate) const FIXED_BYTES: usize = 16 << 10;

/// Room for a TCB in a kernel's own data for a CPU. [`tcb_at_gs!`](crate::tcb_at_gs) takes its offset.
#[repr(C, align(16))]
pub struct Tcb(UnsafeCell<[usize; 16]>);

// SAFETY: only its own CPU touches it, and only by the assembly.
unsafe impl Sync for Tcb {}

impl Tcb {
    /// All zero bytes, which let every check pass.
    pub const fn new() -> Self {
        const { assert!(size_of::<Self>() == size_of::<stacklet::Tcb>()) };
        Self(UnsafeCell::new([0; 16]))
    }
}

impl Default for Tcb {
    fn default() -> Self {
        Self::new()
    }
}

/// The 32 bytes that the runtime's TCB leaves to a platform. They are the CPU's, not the context's.
#[repr(C)]
pub(crate) struct Words {
    pub cpu: *const Cpu,
    pub thread: *const Thread,
    /// The first fixed stack that is not in use. It is null until the CPU has started.
    pub next_fixed: *const Fixed,
    /// Not 0 in the TCB that all CPUs boot with.
    pub is_shared: usize,
}

#[repr(C)]
pub(crate) struct Fixed {
    pub context: Context,
    /// 0 ends the list.
    pub top: usize,
    /// Whether this is the system stack. If it is the next one, what runs is no fixed stack.
    pub is_first: bool,
}

impl Fixed {
    /// The one that is running.
    ///
    /// # Safety
    ///
    /// One is.
    pub unsafe fn current() -> &'static Self {
        // SAFETY: the assembly has stepped past it, and none changes once its CPU has started.
        unsafe { &*asm::next_fixed().sub(1) }
    }

    /// The context that was left for this stack, where `fixed.s` keeps it.
    pub fn left(&self) -> *mut Context {
        (self.top - size_of::<usize>() - size_of::<Context>()) as *mut Context
    }
}

#[repr(C, align(16))]
pub(crate) struct Memory<const BYTES: usize>(UnsafeCell<[u8; BYTES]>);

impl<const BYTES: usize> Memory<BYTES> {
    pub fn get(&self) -> NonNull<[u8]> {
        NonNull::slice_from_raw_parts(NonNull::from(&self.0).cast(), BYTES)
    }
}

/// The memory that one CPU needs: 53 KiB of zero bytes, so a static one takes no room in the image.
#[repr(C)]
pub struct Cpu {
    /// The code that started the CPU, as a thread. Its limit stays 0.
    pub(crate) own: Thread,
    tcb: Tcb,
    fixed: UnsafeCell<[Fixed; FIXED_STACKS + 1]>,
    stacks: [Memory<FIXED_BYTES>; FIXED_STACKS],
    /// A first segment for guards, which spares most interrupts an allocation.
    pub(crate) loan: Memory<FIRST_SEGMENT_BYTES>,
    pub(crate) is_lent: AtomicBool,
}

// SAFETY: other CPUs touch only `loan`, while `is_lent` says that they have it.
unsafe impl Sync for Cpu {}

impl Cpu {
    /// One that has not started.
    pub const fn new() -> Self {
        // SAFETY: every field is valid, and means "not started", when it is all zero bytes.
        unsafe { core::mem::zeroed() }
    }

    /// Lets stacks grow on the CPU that calls it. If the kernel has put a [`Tcb`] of its own in place
    /// since [`boot`](crate::boot), that one is used. Otherwise the base moves to one in here.
    ///
    /// # Safety
    ///
    /// Each CPU calls it once, on a `Cpu` of its own, and leaves the TCB where it is from then on.
    pub unsafe fn start(&'static self) {
        let mut settings = Settings::DEFAULT;
        settings.check_only = true;
        // SAFETY: nothing else uses this `Cpu` yet, and each stack has its own memory.
        unsafe {
            let all = &mut *self.fixed.get();
            for (fixed, memory) in all.iter_mut().zip(&self.stacks) {
                fixed.top = fixed.context.start(memory.get(), &settings);
            }
            all[0].is_first = true;
            asm::__stacklet_port_start(self, self.fixed.get().cast(), &self.tcb);
        }
    }
}

impl Default for Cpu {
    fn default() -> Self {
        Self::new()
    }
}

/// Runs `work` on this CPU's system stack, which never grows, with interrupts off.
///
/// Any call may need a segment. If its thread held the allocator's lock just then, it would wait
/// for itself for ever. So take that lock only in here. `work` has about 12 KiB, and must not block.
pub fn on_system_stack<R>(work: impl FnOnce() -> R) -> R {
    // SAFETY: it calls the function once, with the argument.
    unsafe {
        call_back(
            |(), (), ()| work(),
            |data, function| asm::stacklet_on_system_stack(data, function),
        )
    }
}
