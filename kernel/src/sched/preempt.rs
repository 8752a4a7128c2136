//! Taking the CPU from a thread at any instruction.
//!
//! A preempted thread needs a whole [`Frame`], which is more than the rest of it. So it borrows one
//! only while it waits: from a pool set aside at boot, or else from the heap. If both are empty it
//! changes places with a thread that was preempted before, which needs no memory at all.

use core::alloc::Layout;
use core::ops::Range;
use core::ptr::NonNull;

use spin::mutex::SpinMutex;

use super::{balance, make_ready, next, run, stop_idling, wait, world};
use crate::arch::frame::Frame;
use crate::arch::system::Next;
use crate::cpu::{self, Cpu};
use crate::memory::{self, FreeList};
use crate::thread::task::Task;
use crate::{fatal, interrupt};

const POOL_FRAMES: usize = 256;

struct Pool {
    addresses: Range<usize>,
    free: FreeList,
}

// SAFETY: the free frames belong to whoever holds the pool.
unsafe impl Send for Pool {}

static POOL: SpinMutex<Pool> = SpinMutex::new(Pool {
    addresses: 0..0,
    free: FreeList::new(),
});

pub(crate) fn init() {
    let layout = Layout::new::<[Frame; POOL_FRAMES]>();
    let frames = memory::try_allocate(layout).unwrap_or_else(|| fatal::out_of_memory());
    let mut pool = POOL.lock();
    pool.addresses = frames.addr().get()..frames.addr().get() + layout.size();
    for index in 0..POOL_FRAMES {
        // SAFETY: it is one frame of the new allocation.
        unsafe { pool.free.push(frames.cast::<Frame>().add(index).cast()) };
    }
}

fn borrow_frame() -> Option<NonNull<Frame>> {
    let pooled = POOL.lock().free.pop();
    let frame = pooled.or_else(|| memory::try_allocate(Layout::new::<Frame>()));
    frame.map(NonNull::cast)
}

/// # Safety
///
/// `frame` came from [`borrow_frame`], and is now unused.
unsafe fn return_frame(frame: NonNull<Frame>) {
    let pool = POOL.lock();
    // SAFETY: it goes back to where it came from.
    unsafe {
        if pool.addresses.contains(&frame.addr().get()) {
            pool.free.push(frame.cast());
        } else {
            memory::release(frame.cast(), Layout::new::<Frame>());
        }
    }
}

/// Decides what runs after an interrupt.
pub(crate) fn after_interrupt() -> Next {
    let cpu = cpu::current();
    stop_idling(cpu);
    world::pause_if_asked();
    wait::wake_sleepers();
    balance(cpu);
    let next = match cpu.current.get() {
        Some(task) => preempt(cpu, task),
        None => {
            cpu.interrupted.set(false);
            next()
        }
    };
    if next.is_some() {
        interrupt::start_period();
    }
    next
}

fn preempt(cpu: &Cpu, task: &'static Task) -> Next {
    let saved = &task.tcb.platform;
    saved.saved_sp.set(0);
    if cpu.ready.len() == 0 {
        return Some(task);
    }
    if let Some(frame) = borrow_frame() {
        // SAFETY: the frame is ours, and the CPU's holds the registers of `task`.
        unsafe { frame.as_ptr().copy_from_nonoverlapping(cpu.frame.get(), 1) };
        saved.frame.set(Some(frame));
        cpu.interrupted.set(false);
        make_ready(task);
        return next();
    }
    let has_frame = |other: &Task| other.tcb.platform.frame.get().is_some();
    let Some(other) = cpu.ready.take_first(has_frame) else {
        return Some(task);
    };
    saved.frame.swap(&other.tcb.platform.frame);
    if let Some(frame) = saved.frame.get() {
        // SAFETY: neither thread is queued, so both frames are ours.
        unsafe { core::ptr::swap_nonoverlapping(frame.as_ptr(), cpu.frame.get(), 1) };
    }
    make_ready(task);
    run(cpu, other)
}

/// If `task` was preempted, puts its registers where `__stacklet_run` looks for them.
#[inline]
pub(super) fn restore(cpu: &Cpu, task: &Task) {
    #[cold]
    fn restore_frame(cpu: &Cpu, frame: NonNull<Frame>) {
        // SAFETY: the CPU's frame is free between interrupts, and the thread is done with its own.
        unsafe {
            cpu.frame.get().copy_from_nonoverlapping(frame.as_ptr(), 1);
            cpu.interrupted.set(true);
            return_frame(frame);
        }
    }
    if let Some(frame) = task.tcb.platform.frame.take() {
        restore_frame(cpu, frame);
    }
}

/// The registers of `task`, if an interrupt stopped it.
///
/// # Safety
///
/// The world is stopped.
pub(crate) unsafe fn frame_of(task: &Task) -> Option<NonNull<Frame>> {
    task.tcb.platform.frame.get().or_else(|| {
        let cpu = cpu::running(task)?;
        NonNull::new(cpu.frame.get()).filter(|_| cpu.interrupted.get())
    })
}
