//! Layer 5: the scheduler. Round robin on each CPU, and stealing between them. Everything here runs on the
//! system stack.
//!
//! A thread's registers are saved before any of this code sees it, so it can be queued and picked
//! up by another CPU at once. Locks nest in one order: `wait`'s, a run queue's, the heap's.

pub(crate) mod end;
pub(crate) mod mutex;
pub(crate) mod preempt;
pub(crate) mod spares;
pub(crate) mod timer;
pub(crate) mod wait;
pub(crate) mod world;

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use crate::machine::{apic, clock};
use crate::records::cpu::{self, Cpu, RunQueue};
use crate::records::system::Next;
use crate::records::task::{State, Task};
use crate::upcalls::tools;

/// A bit for each CPU that is halted and has not yet been woken.
static IDLE: AtomicUsize = AtomicUsize::new(0);

impl RunQueue {
    fn len(&self) -> usize {
        self.len.load(Relaxed)
    }

    fn push(&self, task: &'static Task) {
        task.state.set(State::Ready);
        let mut tasks = self.tasks.lock();
        // SAFETY: a thread is in one queue at most, and lives until it has run to its end.
        unsafe { tasks.push_back(task) };
        self.len.store(self.len() + 1, Relaxed);
    }

    fn pop(&self) -> Next {
        self.take_first(|_| true)
    }

    #[inline]
    fn take_first(&self, is_wanted: impl Fn(&Task) -> bool) -> Next {
        let mut tasks = self.tasks.lock();
        let task = tasks.iter().find(|task| is_wanted(task))?;
        // SAFETY: it was found in this queue.
        unsafe { tasks.remove(task) };
        self.len.store(self.len() - 1, Relaxed);
        Some(task)
    }
}

/// Queues a thread on this CPU, and wakes an idle one to come for it.
pub(crate) fn make_ready(task: &'static Task) {
    cpu::current().ready.push(task);
    let idle = IDLE.load(SeqCst);
    if idle != 0 {
        let index = idle.trailing_zeros() as usize;
        IDLE.fetch_and(!(1 << index), SeqCst);
        apic::wake(index);
    }
}

/// Lets the next thread of this CPU run, if there is one.
pub(crate) fn yield_from(task: &'static Task) -> Next {
    let cpu = cpu::current();
    let Some(next) = cpu.ready.pop() else {
        return Some(task);
    };
    cpu.ready.push(task);
    run(cpu, next)
}

/// Chooses what this CPU runs next, when its current thread is gone.
pub(crate) fn next() -> Next {
    let cpu = cpu::current();
    match cpu.ready.pop() {
        Some(task) => run(cpu, task),
        None => steal_or_idle(cpu),
    }
}

#[inline]
fn run(cpu: &Cpu, task: &'static Task) -> Next {
    task.state.set(State::Running);
    cpu.current.set(Some(task));
    tools::switched(Some(task));
    preempt::restore(cpu, task);
    Some(task)
}

#[cold]
fn steal_or_idle(cpu: &Cpu) -> Next {
    // Setting the bit after the last look would lose a thread that is queued in between: nobody
    // would wake this CPU for it.
    IDLE.fetch_or(1 << cpu.index(), SeqCst);
    if let Some(task) = cpu::all().iter().find_map(|other| other.ready.pop()) {
        stop_idling(cpu);
        return run(cpu, task);
    }
    cpu.current.set(None);
    tools::switched(None);
    let to_sleeper = wait::next_deadline().map(|deadline| deadline.saturating_sub(clock::now()));
    let to_handler = timer::has_handler().then(timer::idle_period);
    match to_sleeper.into_iter().chain(to_handler).min() {
        Some(nanoseconds) => apic::set_timer(nanoseconds),
        None => apic::stop_timer(),
    }
    None
}

fn stop_idling(cpu: &Cpu) {
    IDLE.fetch_and(!(1 << cpu.index()), SeqCst);
}

/// Takes a thread from the busiest CPU, if that evens things out.
fn balance(cpu: &Cpu) {
    let busiest = cpu::all().iter().max_by_key(|other| other.ready.len());
    if let Some(busiest) = busiest.filter(|busiest| busiest.ready.len() > cpu.ready.len() + 1)
        && let Some(task) = busiest.ready.pop()
    {
        cpu.ready.push(task);
    }
}
