//! A *task* is whatever has a stack and a TCB: a thread, or one of the three that each CPU has for
//! the kernel's own work. It is all one allocation:
//!
//! ```text
//!   | __thread variables | Task, TCB first | closure, then result | first segment |
//!                        ^ %fs base
//! ```

use alloc::boxed::Box;
use core::arch::asm;
use core::cell::{Cell, UnsafeCell};
use core::fmt;
use core::mem::offset_of;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicU8, AtomicU64};

use intrusive_collections::RBTreeLink;
use stacklet::{Stack, Tcb};

use super::failure::JoinError;
use super::list::{Link, List, Listed};
use crate::machine::registers::Interrupted;

pub(crate) type Queue = List<Task>;
pub(crate) type Threads = List<Task, AllThreads>;

impl Listed for Task {
    const LINK: usize = offset_of!(Task, tcb.platform.queue_link);
}

pub(crate) struct AllThreads;

impl Listed<AllThreads> for Task {
    const LINK: usize = offset_of!(Task, thread_link);
}

/// Threads that wait for one thing, first come first served. All zero bytes is an empty one.
pub(crate) struct WaitQueue(pub UnsafeCell<Queue>);

// SAFETY: only the holder of the scheduler's lock reaches inside.
unsafe impl Sync for WaitQueue {}

impl WaitQueue {
    pub const fn new() -> Self {
        Self(UnsafeCell::new(Queue::new()))
    }
}

pub(crate) const MAIN_ID: u64 = 1;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Thread,
    /// A CPU's handler task, whose stack grows.
    Handler,
    /// A CPU's system task or fault task, whose stack is fixed.
    System,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum State {
    Ready,
    Running,
    Blocked(Reason),
    Ended,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reason {
    Mutex,
    Condvar,
    Channel,
    Join,
    Sleep,
}

impl Reason {
    pub fn what(self) -> &'static str {
        match self {
            Self::Mutex => "a mutex",
            Self::Condvar => "a condition variable",
            Self::Channel => "a channel",
            Self::Join => "a thread to end",
            Self::Sleep => "time to pass",
        }
    }
}

/// The kernel's 32 bytes of the TCB.
#[repr(C)]
pub(crate) struct Saved {
    /// Where its `Suspended` is, or 0 if an interrupt stopped the thread.
    pub saved_sp: Cell<usize>,
    /// Its registers, while it waits after a preemption.
    pub preempted: Cell<Option<NonNull<Interrupted>>>,
    /// Its place in a run queue or a wait queue.
    pub queue_link: Link,
}

/// The cells belong to the CPU that runs the thread, or else to whoever holds its queue's lock.
#[repr(C)]
pub(crate) struct Task {
    pub tcb: Tcb<Saved>,
    pub thread_link: Link,
    /// Its place among the sleepers, by its deadline, or among mutexes' first waiters, by the owner.
    pub tree_link: RBTreeLink,
    pub key: Cell<u64>,
    pub waiting_in: Cell<*const WaitQueue>,
    pub joiners: WaitQueue,
    pub name: Option<Box<str>>,
    pub id: u64,
    pub failure: Cell<Option<JoinError>>,
    /// One for the thread while it lives, and one for each handle and each mutex that names it. At one
    /// a nanosecond, forgotten ones would take five centuries to make it wrap.
    pub references: AtomicU64,
    /// The size and alignment of the allocation.
    pub bytes: usize,
    pub align_log2: u8,
    pub kind: Kind,
    pub state: Cell<State>,
    /// Whether its last wait ended at its deadline.
    pub timed_out: Cell<bool>,
    /// Who is to drop the result: see `join.rs`.
    pub handover: AtomicU8,
    /// What its spawn site has learnt, until its first wait: see `habits.rs`.
    pub habit: Cell<u8>,
    /// Whether it keeps its spares while it waits: see `spares.rs`. The scheduler's lock guards it.
    pub is_keeper: Cell<bool>,
}

// SAFETY: see the type's comment.
unsafe impl Sync for Task {}
// SAFETY: as above.
unsafe impl Send for Task {}

impl Task {
    #[inline]
    pub fn new(kind: Kind, id: u64, bytes: usize, align: usize) -> Self {
        Self {
            tcb: Tcb::new(Saved {
                saved_sp: Cell::new(0),
                preempted: Cell::new(None),
                queue_link: Link::new(),
            }),
            thread_link: Link::new(),
            tree_link: RBTreeLink::new(),
            key: Cell::new(0),
            waiting_in: Cell::new(core::ptr::null()),
            joiners: WaitQueue::new(),
            name: None,
            id,
            failure: Cell::new(None),
            references: AtomicU64::new(1),
            bytes,
            align_log2: align.ilog2() as u8,
            kind,
            state: Cell::new(State::Ready),
            timed_out: Cell::new(false),
            handover: AtomicU8::new(0),
            habit: Cell::new(0),
            is_keeper: Cell::new(false),
        }
    }

    pub const fn payload_end<P>() -> usize {
        size_of::<Task>().next_multiple_of(align_of::<P>()) + size_of::<P>()
    }

    /// The place of the closure, and later of the result: a thread never has both at once.
    pub fn payload<P>(&self) -> *mut P {
        (self as *const Task as usize + Self::payload_end::<P>() - size_of::<P>()) as *mut P
    }

    /// The `%fs` base. During boot it is a bare TCB.
    #[inline]
    pub fn running_address() -> *const Task {
        let task: *const Task;
        // SAFETY: every TCB starts with its own address.
        unsafe {
            asm!("mov {}, fs:[0]", out(reg) task, options(nostack, readonly, preserves_flags))
        };
        task
    }

    /// The task that the caller runs in.
    #[inline]
    pub fn running() -> &'static Task {
        // SAFETY: after boot every TCB is a task's, which holds a reference to itself while it runs.
        unsafe { &*Self::running_address() }
    }

    pub fn owning(stack: &Stack) -> &'static Task {
        // SAFETY: every `Stack` that grows is in a task.
        unsafe { &*((stack as *const Stack as usize - offset_of!(Task, tcb.stack)) as *const Task) }
    }

    pub fn is_main(&self) -> bool {
        self.id == MAIN_ID
    }
}

impl fmt::Display for Task {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.kind, &self.name) {
            (Kind::Thread, Some(name)) => write!(f, "thread '{name}'"),
            (Kind::Thread, None) => write!(f, "thread {}", self.id),
            (Kind::Handler, _) => f.write_str("a handler"),
            (Kind::System, _) => f.write_str("the kernel"),
        }
    }
}
