//! Taking the CPU from a thread at any instruction.
//!
//! A preempted thread needs an *area* of 1 KiB for its registers. Giving one to every thread would
//! double the size of a small one, so a thread borrows it only while it waits: from a pool set aside
//! at boot, or else from the heap. If both are empty it changes places with a thread that was
//! preempted before, which needs no memory at all.

use core::alloc::Layout;
use core::ops::Range;
use core::ptr::NonNull;

use spin::mutex::SpinMutex;

use super::{balance, make_ready, next, run, spares, stop_idling, timer, wait, world};
use crate::machine::host;
use crate::machine::registers::Interrupted;
use crate::memory;
use crate::records::cpu::{self, Cpu};
use crate::records::free_list::FreeList;
use crate::records::system::Next;
use crate::records::task::Task;

const POOL_AREAS: usize = 256;

struct Pool {
    addresses: Range<usize>,
    free: FreeList,
}

// SAFETY: the free areas belong to whoever holds the pool.
unsafe impl Send for Pool {}

static POOL: SpinMutex<Pool> = SpinMutex::new(Pool {
    addresses: 0..0,
    free: FreeList::new(),
});

pub(crate) fn init() {
    let layout = Layout::new::<[Interrupted; POOL_AREAS]>();
    let areas = memory::try_allocate(layout).unwrap_or_else(|| host::out_of_memory());
    let mut pool = POOL.lock();
    pool.addresses = areas.addr().get()..areas.addr().get() + layout.size();
    for index in 0..POOL_AREAS {
        // SAFETY: it is one area of the new allocation.
        unsafe {
            pool.free
                .push(areas.cast::<Interrupted>().add(index).cast())
        };
    }
}

fn borrow_area() -> Option<NonNull<Interrupted>> {
    let pooled = POOL.lock().free.pop();
    let area = pooled.or_else(|| memory::try_allocate(Layout::new::<Interrupted>()));
    area.map(NonNull::cast)
}

/// # Safety
///
/// `area` came from [`borrow_area`], and is now unused.
unsafe fn return_area(area: NonNull<Interrupted>) {
    let pool = POOL.lock();
    // SAFETY: it goes back to where it came from.
    unsafe {
        if pool.addresses.contains(&area.addr().get()) {
            pool.free.push(area.cast());
        } else {
            memory::release(area.cast(), Layout::new::<Interrupted>());
        }
    }
}

/// Decides what runs after an interrupt.
pub(crate) fn after_interrupt() -> Next {
    let cpu = cpu::current();
    stop_idling(cpu);
    world::pause_if_asked();
    wait::wake_sleepers();
    spares::at_tick();
    balance(cpu);
    let pc = cpu.interrupted_pc();
    let next = match cpu.current.get() {
        Some(task) => preempt(cpu, task),
        None => {
            cpu.interrupted.set(false);
            // The handler that could have woken a thread may be gone now.
            wait::carry_on(wait::lock())
        }
    };
    if next.is_some() {
        timer::start_next_period(cpu, pc);
    }
    next
}

fn preempt(cpu: &Cpu, task: &'static Task) -> Next {
    let saved = &task.tcb.platform;
    saved.saved_sp.set(0);
    if cpu.ready.len() == 0 {
        return Some(task);
    }
    if let Some(area) = borrow_area() {
        // SAFETY: the area is ours, and the CPU's holds the registers of `task`.
        unsafe {
            area.as_ptr()
                .copy_from_nonoverlapping(cpu.registers.get(), 1)
        };
        saved.preempted.set(Some(area));
        cpu.interrupted.set(false);
        make_ready(task);
        return next();
    }
    let has_area = |other: &Task| other.tcb.platform.preempted.get().is_some();
    let Some(other) = cpu.ready.take_first(has_area) else {
        return Some(task);
    };
    saved.preempted.swap(&other.tcb.platform.preempted);
    if let Some(area) = saved.preempted.get() {
        // SAFETY: neither thread is queued, so both areas are ours.
        unsafe { core::ptr::swap_nonoverlapping(area.as_ptr(), cpu.registers.get(), 1) };
    }
    make_ready(task);
    run(cpu, other)
}

/// If `task` was preempted, puts its registers where `__stacklet_run` looks for them.
#[inline]
pub(super) fn restore(cpu: &Cpu, task: &Task) {
    #[cold]
    fn restore_area(cpu: &Cpu, area: NonNull<Interrupted>) {
        // SAFETY: the CPU's area is free between interrupts, and the thread is done with its own.
        unsafe {
            cpu.registers
                .get()
                .copy_from_nonoverlapping(area.as_ptr(), 1);
            cpu.interrupted.set(true);
            return_area(area);
        }
    }
    if let Some(area) = task.tcb.platform.preempted.take() {
        restore_area(cpu, area);
    }
}

/// The registers of `task`, if an interrupt or a page fault stopped it.
///
/// # Safety
///
/// The world is stopped.
pub(crate) unsafe fn registers_of(task: &Task) -> Option<NonNull<Interrupted>> {
    task.tcb.platform.preempted.get().or_else(|| {
        let cpu = cpu::running(task)?;
        if cpu.is_faulting.get() {
            return NonNull::new(cpu.fault_registers.get());
        }
        NonNull::new(cpu.registers.get()).filter(|_| cpu.interrupted.get())
    })
}
