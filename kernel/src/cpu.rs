//! What each CPU has for itself, at its `%gs` base.

use core::arch::asm;
use core::cell::{Cell, UnsafeCell};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use stacklet::{Settings, Site};
use x86_64::VirtAddr;
use x86_64::registers::segmentation::{GS, Segment64};

use crate::arch::frame::Frame;
use crate::fatal;
use crate::memory::cache::Cache;
use crate::sched::RunQueue;
use crate::thread::JoinError;
use crate::thread::task::{Kind, Task};

pub(crate) const MAX_CPUS: usize = 8;

/// Room for frames on each of a CPU's three stacks.
const STACK_BYTES: usize = 32 << 10;

/// One of a CPU's own contexts, as the assembly enters it.
#[repr(C)]
pub(crate) struct Context {
    pub task: Cell<*const Task>,
    pub top: Cell<usize>,
}

/// Other CPUs touch only the run queue and counters, unless the world is stopped.
#[repr(C)]
pub(crate) struct Cpu {
    this: Cell<*const Cpu>,
    pub system: Context,
    pub handler: Context,
    pub fault: Context,
    /// The thread that runs here, or that this CPU is working for. `None` when idle.
    pub current: Cell<Option<&'static Task>>,
    /// Whether `frame` holds the registers of `current`. A debugger may look at any moment.
    pub interrupted: Cell<bool>,
    /// Why `current` will end, while its overflow handler runs.
    pub ending: Cell<Option<JoinError>>,
    /// Where `current` stands meanwhile.
    pub overflow_site: Cell<Option<Site>>,
    /// Whether the handler context runs a closure for `current`, which has stopped the world.
    pub is_lent: Cell<bool>,
    pub ready: RunQueue,
    pub cache: Cache,
    /// The IST stack of interrupts. They push exactly one frame, and move on to `handler`.
    pub frame: UnsafeCell<Frame>,
    /// The same for faults, which can strike while `frame` is in use.
    pub fault_frame: UnsafeCell<Frame>,
}

// SAFETY: see the type's comment. A CPU uses its own with interrupts off.
unsafe impl Sync for Cpu {}

static CPUS: [Cpu; MAX_CPUS] = [const { Cpu::new() }; MAX_CPUS];
static COUNT: AtomicUsize = AtomicUsize::new(1);

impl Context {
    const fn new() -> Self {
        Self {
            task: Cell::new(core::ptr::null()),
            top: Cell::new(0),
        }
    }

    fn allocate(&self, kind: Kind) {
        let mut settings = Settings::DEFAULT;
        settings.first_segment = STACK_BYTES;
        settings.check_only = kind != Kind::Handler;
        let Some((task, top)) = Task::allocate::<(), ()>(kind, &settings) else {
            fatal::out_of_memory();
        };
        self.task.set(task);
        self.top.set(top);
    }

    pub fn task(&self) -> &'static Task {
        // SAFETY: a CPU's contexts are allocated before it takes interrupts, and never freed.
        unsafe { &*self.task.get() }
    }
}

impl Cpu {
    const fn new() -> Self {
        Self {
            this: Cell::new(core::ptr::null()),
            system: Context::new(),
            handler: Context::new(),
            fault: Context::new(),
            current: Cell::new(None),
            interrupted: Cell::new(false),
            ending: Cell::new(None),
            overflow_site: Cell::new(None),
            is_lent: Cell::new(false),
            ready: RunQueue::new(),
            cache: Cache::new(),
            frame: UnsafeCell::new(Frame::ZERO),
            fault_frame: UnsafeCell::new(Frame::ZERO),
        }
    }

    /// The CPU's number, which is also its APIC id.
    pub fn index(&self) -> usize {
        (self as *const Cpu as usize - CPUS.as_ptr() as usize) / size_of::<Cpu>()
    }

    /// Makes this the calling CPU's data.
    pub fn enter(&'static self) {
        self.this.set(self);
        // SAFETY: nothing else uses the `%gs` base.
        unsafe { GS::write_base(VirtAddr::from_ptr(self)) };
    }

    /// Lets the running context do the system context's work in place.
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

#[inline]
pub(crate) fn all() -> &'static [Cpu] {
    &CPUS[..COUNT.load(Relaxed).min(MAX_CPUS)]
}

/// The CPU whose current thread is `task`. The world is stopped.
pub(crate) fn running(task: &Task) -> Option<&'static Cpu> {
    let runs_it = |cpu: &&Cpu| cpu.current.get().is_some_and(|it| core::ptr::eq(it, task));
    all().iter().find(runs_it)
}

/// Until [`leave_boot_stack`], the boot stack stands in for the first CPU's system stack.
pub(crate) fn enter_boot_cpu() {
    CPUS[0].enter();
    CPUS[0].serve_from_here();
}

/// Gives `count` CPUs their stacks.
pub(crate) fn prepare(count: usize) {
    for cpu in &CPUS[..count] {
        cpu.handler.allocate(Kind::Handler);
        cpu.fault.allocate(Kind::System);
        if cpu.index() != 0 {
            cpu.system.allocate(Kind::System);
        }
    }
}

/// Counts one more CPU as running.
pub(crate) fn count_in() {
    COUNT.fetch_add(1, core::sync::atomic::Ordering::SeqCst);
}

pub(crate) fn leave_boot_stack() {
    CPUS[0].system.allocate(Kind::System);
}

/// The `index`th CPU, running or not.
pub(crate) fn get(index: usize) -> &'static Cpu {
    &CPUS[index]
}
