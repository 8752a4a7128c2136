//! Round-robin threads. Each one switches to the scheduler, which runs on the boot stack.

use alloc::{boxed::Box, collections::VecDeque, vec};
use core::arch::naked_asm;
use core::ptr::{NonNull, null, null_mut};

use x86_64::instructions::interrupts;

struct Thread {
    memory: Box<[u8]>,
    sp: usize,
    has_ended: bool,
    preemptions: usize,
    stack: stacklet_port::Thread,
}

// There is one CPU, and it touches these only with interrupts off.
static mut READY: VecDeque<Box<Thread>> = VecDeque::new();
static mut CURRENT: *mut Thread = null_mut();
static mut SCHEDULER_SP: usize = 0;

/// Only the scheduler calls it, before [`run`].
pub fn spawn(function: extern "C" fn(), budget: usize) {
    let mut settings = stacklet_port::Settings::DEFAULT;
    settings.budget = budget;
    let mut thread = Box::new(Thread {
        memory: vec![0; settings.first_segment_bytes()].into(),
        sp: 0,
        has_ended: false,
        preemptions: 0,
        stack: Default::default(),
    });
    // What `switch_stacks` pops: r15 to r12, rbp, rbx and a return address.
    let saved = [
        0,
        0,
        0,
        0,
        0,
        function as usize,
        entry as *const () as usize,
    ];
    let ready = &raw mut READY;
    // SAFETY: the memory is the thread's alone, and has room for these words. Interrupts are off.
    unsafe {
        let memory = NonNull::from(&mut *thread.memory);
        let top = thread.stack.start(memory, &settings);
        thread.sp = top.unwrap() - size_of_val(&saved);
        (thread.sp as *mut [usize; 7]).write(saved);
        (*ready).push_back(thread);
    }
}

/// Returns when all threads have ended. Interrupts are off.
pub fn run() {
    let ready = &raw mut READY;
    // SAFETY: no thread touches the queue, and each comes back here by `leave`.
    unsafe {
        let mut ready = ready.replace(VecDeque::new());
        while let Some(thread) = ready.pop_front() {
            CURRENT = Box::into_raw(thread);
            let sp = (*CURRENT).sp;
            stacklet_port::switch_to(&raw const (*CURRENT).stack);
            switch_stacks(&raw mut SCHEDULER_SP, sp);
            let thread = Box::from_raw(CURRENT);
            match thread.has_ended {
                true => thread.stack.end(),
                false => ready.push_back(thread),
            }
        }
    }
}

/// The timer's handler calls it.
pub fn preempt() {
    // SAFETY: interrupts are only ever on in a thread.
    unsafe {
        (*CURRENT).preemptions += 1;
        leave();
    }
}

/// How often the calling thread has been preempted.
pub fn preemptions() -> usize {
    // SAFETY: only threads call it.
    interrupts::without_interrupts(|| unsafe { (*CURRENT).preemptions })
}

/// Ends the calling thread.
pub extern "C" fn exit() -> ! {
    interrupts::disable();
    // SAFETY: only threads call it.
    unsafe {
        (*CURRENT).has_ended = true;
        leave();
    }
    unreachable!("a thread that had ended was run again")
}

/// # Safety
///
/// A thread calls it, with interrupts off.
unsafe fn leave() {
    // SAFETY: the scheduler waits in `run`.
    unsafe {
        let saved_sp = &raw mut (*CURRENT).sp;
        stacklet_port::switch_to(null());
        switch_stacks(saved_sp, SCHEDULER_SP);
    }
}

#[unsafe(naked)]
unsafe extern "C" fn switch_stacks(old_sp: *mut usize, new_sp: usize) {
    naked_asm!(
        "push rbx; push rbp; push r12; push r13; push r14; push r15",
        "mov [rdi], rsp",
        "mov rsp, rsi",
        "pop r15; pop r14; pop r13; pop r12; pop rbp; pop rbx",
        "ret",
    )
}

/// A new thread is switched to here, with its function in `rbx`.
#[unsafe(naked)]
unsafe extern "C" fn entry() {
    naked_asm!("sti", "call rbx", "call {}", "ud2", sym exit)
}
