//! What each CPU has for itself, at its `%gs` base.

use core::arch::asm;
use core::cell::{Cell, UnsafeCell};
use core::ptr::NonNull;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use spin::mutex::SpinMutex;
use stacklet::Site;
use x86_64::VirtAddr;
use x86_64::registers::segmentation::{GS, Segment64};

use super::failure::JoinError;
use super::free_list::FreeList;
use super::task::{Queue, Task};
use crate::machine::MAX_CPUS;
use crate::machine::registers::Interrupted;

/// Other CPUs touch only the run queue and counters, unless the world is stopped.
#[repr(C)]
pub(crate) struct Cpu {
    this: Cell<*const Cpu>,
    pub system: CpuTask,
    pub handler: CpuTask,
    pub fault: CpuTask,
    /// The thread that runs here, or that this CPU is working for. `None` when idle.
    pub current: Cell<Option<&'static Task>>,
    /// Whether `registers` holds those of `current`. The assembly keeps this true at every
    /// instruction, since gdb may stop the machine at any and would show another thread's.
    pub interrupted: Cell<bool>,
    /// Whether `current` waits for a page, with its registers in `fault_registers`.
    pub is_faulting: Cell<bool>,
    /// Why `current` will end, while its overflow handler runs.
    pub ending: Cell<Option<JoinError>>,
    /// Where `current` stands meanwhile.
    pub overflow_site: Cell<Option<Site>>,
    /// Whether the handler task runs a closure for `current`, which has stopped the world.
    pub is_lent: Cell<bool>,
    /// How many interrupt handlers have been abandoned here. The scheduler's lock guards it.
    pub failed_handlers: Cell<usize>,
    /// Where the last interrupt left its thread, and how often in a row the next found it there.
    pub resumed_at: Cell<usize>,
    pub stalls: Cell<u8>,
    pub ready: RunQueue,
    pub cache: Cache,
    /// The IST stack of interrupts. They fill it exactly, and move on to `handler`.
    pub registers: UnsafeCell<Interrupted>,
    /// The same for faults. One that strikes in a handler would otherwise overwrite `registers`.
    pub fault_registers: UnsafeCell<Interrupted>,
}

// SAFETY: see the type's comment. A CPU uses its own with interrupts off.
unsafe impl Sync for Cpu {}

/// One of a CPU's own three tasks. Each is always entered afresh, at the top of its stack.
#[repr(C)]
pub(crate) struct CpuTask {
    pub task: Cell<*const Task>,
    pub top: Cell<usize>,
}

/// The threads that wait for one CPU.
pub(crate) struct RunQueue {
    pub tasks: SpinMutex<Queue>,
    /// Written under the lock, and read without it as a hint.
    pub len: AtomicUsize,
}

/// How many size classes the heap has.
pub(crate) const CLASSES: usize = 113;

/// The free memory that one CPU keeps at hand.
pub(crate) struct Cache {
    pub magazines: [Magazine; CLASSES],
    /// One free piece for each doubling from 8 KiB to 1 MiB.
    pub pieces: [Cell<Option<NonNull<[u8]>>>; 7],
    /// Whether the allocation that this CPU is making may take the heap's last bytes.
    pub may_use_headroom: Cell<bool>,
    /// Bytes allocated here, less those released here. Only the sum over all CPUs has a meaning.
    pub used: AtomicUsize,
    pub allocations: AtomicUsize,
}

/// Free slots of one size class.
pub(crate) struct Magazine {
    pub slots: FreeList,
    pub count: Cell<usize>,
}

static CPUS: [Cpu; MAX_CPUS] = [const { Cpu::new() }; MAX_CPUS];
static COUNT: AtomicUsize = AtomicUsize::new(1);

impl CpuTask {
    const fn new() -> Self {
        Self {
            task: Cell::new(core::ptr::null()),
            top: Cell::new(0),
        }
    }

    pub fn task(&self) -> &'static Task {
        // SAFETY: a CPU's tasks are allocated before it takes interrupts, and never freed.
        unsafe { &*self.task.get() }
    }
}

impl Cpu {
    const fn new() -> Self {
        Self {
            this: Cell::new(core::ptr::null()),
            system: CpuTask::new(),
            handler: CpuTask::new(),
            fault: CpuTask::new(),
            current: Cell::new(None),
            interrupted: Cell::new(false),
            is_faulting: Cell::new(false),
            ending: Cell::new(None),
            overflow_site: Cell::new(None),
            is_lent: Cell::new(false),
            failed_handlers: Cell::new(0),
            resumed_at: Cell::new(0),
            stalls: Cell::new(0),
            ready: RunQueue {
                tasks: SpinMutex::new(Queue::new()),
                len: AtomicUsize::new(0),
            },
            cache: Cache {
                magazines: [const {
                    Magazine {
                        slots: FreeList::new(),
                        count: Cell::new(0),
                    }
                }; CLASSES],
                pieces: [const { Cell::new(None) }; _],
                may_use_headroom: Cell::new(false),
                used: AtomicUsize::new(0),
                allocations: AtomicUsize::new(0),
            },
            registers: UnsafeCell::new(Interrupted::ZERO),
            fault_registers: UnsafeCell::new(Interrupted::ZERO),
        }
    }

    /// The CPU's number. CPUs are numbered from 0, in the order that they start.
    pub fn index(&self) -> usize {
        (self as *const Cpu as usize - CPUS.as_ptr() as usize) / size_of::<Cpu>()
    }

    /// Whether the handler task is at work: for an interrupt, an overflow or a stop of the world.
    pub fn is_in_handler(&self) -> bool {
        self.interrupted.get() || self.is_lent.get() || self.ending.get().is_some()
    }

    /// The instruction at which the thread in `registers` goes on. It is for this CPU to ask.
    pub fn interrupted_pc(&self) -> usize {
        // SAFETY: with interrupts off, nothing writes there.
        unsafe { (*self.registers.get()).rip }
    }

    /// The task that this CPU has left for the system stack.
    pub fn stack_in_use(&self) -> &'static Task {
        let thread = self.current.get().filter(|_| !self.is_in_handler());
        thread.unwrap_or_else(|| self.handler.task())
    }

    /// Makes this the calling CPU's data.
    pub fn enter(&'static self) {
        self.this.set(self);
        // SAFETY: nothing else uses the `%gs` base.
        unsafe { GS::write_base(VirtAddr::from_ptr(self)) };
    }

    /// Makes the running task count as the system task, so that kernel calls stay on its stack. At
    /// boot there is no system stack yet, and after a fault its frames are evidence.
    pub fn serve_from_here(&self) {
        self.system.task.set(Task::running_address());
    }
}

/// The calling CPU. A thread can be on another by the next instruction.
#[inline]
pub(crate) fn current() -> &'static Cpu {
    // SAFETY: `Cpu::enter` has put a pointer to a static there.
    unsafe {
        let cpu: *const Cpu;
        asm!("mov {}, gs:[0]", out(reg) cpu, options(nostack, readonly, preserves_flags));
        &*cpu
    }
}

/// The CPUs that have started.
#[inline]
pub(crate) fn all() -> &'static [Cpu] {
    &CPUS[..COUNT.load(Relaxed).min(MAX_CPUS)]
}

/// The CPU whose current thread is `task`. The world is stopped.
pub(crate) fn running(task: &Task) -> Option<&'static Cpu> {
    let runs_it = |cpu: &&Cpu| cpu.current.get().is_some_and(|it| core::ptr::eq(it, task));
    all().iter().find(runs_it)
}

/// Counts one more CPU as started.
pub(crate) fn count_in() {
    COUNT.fetch_add(1, SeqCst);
}

/// The `index`th CPU, started or not.
pub(crate) fn get(index: usize) -> &'static Cpu {
    &CPUS[index]
}
