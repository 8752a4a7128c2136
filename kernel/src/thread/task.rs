//! What the kernel keeps of a thread. It is all one allocation:
//!
//! ```text
//!   | __thread variables | Task, TCB first | closure, then result | first segment |
//!                        ^ %fs base
//! ```

use alloc::boxed::Box;
use core::alloc::Layout;
use core::arch::asm;
use core::cell::Cell;
use core::fmt;
use core::mem::offset_of;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{AcqRel, Relaxed};
use core::sync::atomic::{AtomicU8, AtomicU64};

use intrusive_collections::RBTreeLink;
use stacklet::{Settings, Stack, Tcb};

use super::{JoinError, tls};
use crate::arch::frame::Frame;
use crate::host::options;
use crate::list::{Link, List, Listed};
use crate::memory;
use crate::sched::wait::WaitQueue;

pub(crate) type Queue = List<Task>;
pub(crate) type Threads = List<Task, AllThreads>;

impl Listed for Task {
    const LINK: usize = offset_of!(Task, tcb.platform.queue_link);
}

pub(crate) struct AllThreads;

impl Listed<AllThreads> for Task {
    const LINK: usize = offset_of!(Task, thread_link);
}

const MAIN_ID: u64 = 1;
static NEXT_ID: AtomicU64 = AtomicU64::new(MAIN_ID);

/// In `references`, what each locked mutex adds. A mutex names its owner, who must not vanish.
const MUTEX_REFERENCE: u64 = 1 << 40;

/// Threads, and the contexts of a CPU.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Thread,
    Handler,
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
    pub frame: Cell<Option<NonNull<Frame>>>,
    /// Its place in a run queue or a wait queue.
    pub queue_link: Link,
}

/// The cells belong to the CPU that runs the thread, or else to whoever holds its queue's lock.
#[repr(C)]
pub(crate) struct Task {
    pub tcb: Tcb<Saved>,
    pub thread_link: Link,
    pub sleep_link: RBTreeLink,
    pub deadline: Cell<u64>,
    pub waiting_in: Cell<*const WaitQueue>,
    pub joiners: WaitQueue,
    pub name: Option<Box<str>>,
    pub id: u64,
    pub failure: Cell<Option<JoinError>>,
    references: AtomicU64,
    bytes: usize,
    align_log2: u8,
    pub kind: Kind,
    pub state: Cell<State>,
    pub cut_short: Cell<bool>,
    /// Who is to drop the result: see `join.rs`.
    pub handover: AtomicU8,
}

// SAFETY: see the type's comment.
unsafe impl Sync for Task {}
// SAFETY: as above.
unsafe impl Send for Task {}

impl Task {
    /// Allocates a task with room for an `F` or a `T`, and returns it with its initial stack
    /// pointer. It has one reference. The caller is on the system stack, and `settings` are valid.
    #[inline]
    pub fn allocate<F, T>(kind: Kind, settings: &Settings) -> Option<(*mut Task, usize)> {
        let end = Self::payload_end::<F>().max(Self::payload_end::<T>());
        let align = align_of::<(F, T, Task)>();
        Self::allocate_sized(kind, settings, end.next_multiple_of(16), align)
    }

    fn allocate_sized(
        kind: Kind,
        settings: &Settings,
        task_bytes: usize,
        align: usize,
    ) -> Option<(*mut Task, usize)> {
        let align = align.max(tls::align());
        let below = tls::bytes_below(align);
        let wanted = below + task_bytes + settings.first_segment_bytes();
        let layout = Layout::from_size_align(wanted, align).ok()?;
        let memory = memory::allocate(layout)?;
        // What the size class rounds up goes to the stack.
        let bytes = memory::usable_size(layout);
        let id = if kind == Kind::Thread {
            NEXT_ID.fetch_add(1, Relaxed)
        } else {
            0
        };

        // SAFETY: the memory is new, and has room for the four parts.
        unsafe {
            let task = memory.add(below).cast::<Task>();
            tls::initialize(task.cast());
            task.write(Self::new(kind, id, bytes, align));
            let stack = task.cast::<u8>().add(task_bytes);
            let stack = NonNull::slice_from_raw_parts(stack, bytes - below - task_bytes);
            let stress = kind == Kind::Thread && options::is_stressed();
            let top = task.as_ref().tcb.stack.start(stack, settings, stress);
            task.as_ref().activate();
            Some((task.as_ptr(), top))
        }
    }

    #[inline]
    fn new(kind: Kind, id: u64, bytes: usize, align: usize) -> Self {
        Self {
            tcb: Tcb::new(Saved {
                saved_sp: Cell::new(0),
                frame: Cell::new(None),
                queue_link: Link::new(),
            }),
            thread_link: Link::new(),
            sleep_link: RBTreeLink::new(),
            deadline: Cell::new(0),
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
            cut_short: Cell::new(false),
            handover: AtomicU8::new(0),
        }
    }

    /// Makes the TCB agree with the stack.
    pub fn activate(&self) {
        // One canary for all, since a coroutine can take its frames to another thread. The zero
        // byte stops string functions.
        let canary = options::boot_time().wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ 0x5ac1_e75a_c1e7;
        self.tcb.activate((canary << 8) as usize);
    }

    const fn payload_end<P>() -> usize {
        size_of::<Task>().next_multiple_of(align_of::<P>()) + size_of::<P>()
    }

    /// The place of the closure or of the result. They overlap.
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

    /// The context that the caller runs in.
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

    pub fn retain(&self) {
        self.references.fetch_add(1, Relaxed);
    }

    /// # Safety
    ///
    /// The caller has a reference, and does not use the task afterwards.
    #[inline]
    pub unsafe fn release(&self) {
        // SAFETY: the caller's promise.
        unsafe { Self::drop_references(self, 1) }
    }

    pub fn retain_for_mutex(&self) {
        self.references.fetch_add(MUTEX_REFERENCE, Relaxed);
    }

    /// # Safety
    ///
    /// As for [`release`](Self::release), with a reference from `retain_for_mutex`.
    #[inline]
    pub unsafe fn release_for_mutex(&self) {
        // SAFETY: the caller's promise.
        unsafe { Self::drop_references(self, MUTEX_REFERENCE) }
    }

    pub fn holds_mutex(&self) -> bool {
        self.references.load(Relaxed) >= MUTEX_REFERENCE
    }

    #[inline]
    unsafe fn drop_references(task: *const Task, count: u64) {
        // SAFETY: the references are the caller's, and the last one frees what `allocate` made.
        unsafe {
            if (*task).references.fetch_sub(count, AcqRel) == count {
                crate::arch::system::call(move || Self::free(task.cast_mut()));
            }
        }
    }

    unsafe fn free(task: *mut Task) {
        // SAFETY: nothing refers to the task any more, and its layout is the one recorded.
        unsafe {
            drop((*task).name.take());
            let align = 1 << (*task).align_log2;
            let memory = (task as usize - tls::bytes_below(align)) as *mut u8;
            let layout = Layout::from_size_align_unchecked((*task).bytes, align);
            memory::release(NonNull::new_unchecked(memory), layout);
        }
    }
}

/// How many threads have been spawned, not counting the main one.
pub(crate) fn threads_spawned() -> u64 {
    NEXT_ID.load(Relaxed).saturating_sub(MAIN_ID + 1)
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
