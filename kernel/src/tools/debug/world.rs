//! Stopping all threads, to look into their stacks.

use core::marker::PhantomData;

use stacklet::Usage;
use stacklet::walk::{Frame, Registers, Walk};

use super::registers;
use crate::api::thread::Thread;
use crate::records::cpu::{self, Cpu};
use crate::records::system;
use crate::records::task::{Kind, State, Task, Threads};
use crate::sched::{preempt, wait, world};
use crate::traps::handler;

/// Proof that no thread runs. See [`stop_world`].
pub struct World {
    /// A copy of the list's head. No thread can end meanwhile, so it stays right.
    threads: Threads,
    not_send: PhantomData<*mut ()>,
}

/// Runs `f` while all threads on all CPUs are stopped, the caller too.
///
/// `f` runs as a [handler](crate::interrupt::set_handler) does, on a stack of its own that grows.
/// It may allocate, print, send and notify, but panics if it blocks, and has its own `__thread`
/// variables. If it panics or overflows, the world goes on and the calling thread ends.
pub fn stop_world<R>(f: impl FnOnce(&World) -> R) -> R {
    let (mut f, mut result) = (Some(f), None);
    run_stopped(&mut || result = f.take().map(|f| f(&World::new())));
    result.expect("the closure has run")
}

fn run_stopped(f: &mut dyn FnMut()) {
    if Task::running().kind != Kind::Thread {
        let stopped_here = system::call(stop_others);
        f();
        if stopped_here {
            system::call(world::resume);
        }
        return;
    }
    // `handler::finish` lets the world and this thread go on.
    system::switch(move |_| {
        cpu::current().is_lent.set(true);
        stop_others();
        // SAFETY: this is the system stack, and a thread was running, not the handler.
        unsafe { handler::run(f) }
    });
}

/// Stops the other CPUs at a moment when the registers of all their threads are known. One that
/// waits to stop the world for the kernel's own ends has not saved them, so it goes first.
fn stop_others() -> bool {
    let is_settled = |cpu: &Cpu| cpu.current.get().is_none() || registers_on(cpu).is_some();
    loop {
        let stopped_here = world::begin();
        if !stopped_here || cpu::all().iter().all(is_settled) {
            return stopped_here;
        }
        world::resume();
    }
}

/// The registers of the current thread of `cpu`, which is stopped.
pub(super) fn registers_on(cpu: &Cpu) -> Option<Registers> {
    let saved_sp = cpu.current.get()?.tcb.platform.saved_sp.get();
    // SAFETY: each flag says that the registers are in that place.
    unsafe {
        if cpu.interrupted.get() {
            Some(registers::of_interrupted(cpu.registers.get()))
        } else if cpu.is_lent.get() {
            Some(registers::of_suspended(saved_sp as *mut _))
        } else {
            cpu.overflow_site.get().map(Registers::from)
        }
    }
}

impl World {
    fn new() -> Self {
        Self {
            // SAFETY: the copy is only read.
            threads: wait::with_lock(|waits| unsafe { core::ptr::read(&waits.threads) }),
            not_send: PhantomData,
        }
    }

    /// The threads that have not ended, oldest first.
    pub fn threads(&self) -> impl Iterator<Item = Thread> + '_ {
        self.threads.iter().map(Thread::new)
    }

    /// A walk of a thread's stack, from wherever it was blocked, preempted or overflowed. It is
    /// `None` if the thread has ended.
    pub fn walk<'a>(&'a self, thread: &'a Thread) -> Option<Walk<'a>> {
        let task = thread.task;
        if task.kind != Kind::Thread || task.state.get() == State::Ended {
            return None;
        }
        // SAFETY: the world is stopped for as long as `self` is borrowed. A thread that is on no
        // CPU was either preempted or suspended.
        unsafe {
            let registers = match (cpu::running(task), preempt::registers_of(task)) {
                (Some(cpu), _) => registers_on(cpu)?,
                (None, Some(saved)) => registers::of_interrupted(saved.as_ptr()),
                (None, None) => registers::of_suspended(task.tcb.platform.saved_sp.get() as *mut _),
            };
            Some(super::walk_from(&task.tcb.stack, registers))
        }
    }

    /// The depth, peak and splits of a thread's stack. It is `None` if the thread has ended.
    pub fn usage(&self, thread: &Thread) -> Option<Usage> {
        // In mid-return, the newest frame's stack pointer is on a segment that has been left.
        let usage = |frame: Frame<'_>| thread.task.tcb.stack.usage(frame.sp());
        self.walk(thread)?
            .map(usage)
            .find(|usage| usage.segments > 0)
    }
}
