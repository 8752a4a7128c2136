//! The only doors from a thread into the kernel. `system.s` has the other side of each.

use core::mem::{ManuallyDrop, MaybeUninit};

use crate::thread::task::{Kind, Task};

/// What a CPU runs next. `None` halts it until an interrupt.
pub(crate) type Next = Option<&'static Task>;

#[allow(improper_ctypes, reason = "the assembly only passes tasks along")]
unsafe extern "C" {
    fn __stacklet_system_call(data: *mut (), f: unsafe extern "C" fn(*mut ()));
    fn __stacklet_switch(data: *mut (), f: unsafe extern "C" fn(*mut (), &'static Task) -> Next);
    fn __stacklet_run(next: Next) -> !;
    fn __stacklet_enter_handler(f: unsafe extern "C" fn(*mut ()) -> !, data: *mut ()) -> !;
}

/// Runs `f` on the system stack with interrupts off, where it may take kernel locks. It must not
/// call a program's code. Calls may nest.
#[inline]
pub(crate) fn call<F: FnOnce() -> R, R>(f: F) -> R {
    unsafe extern "C" fn shim<F: FnOnce() -> R, R>(data: *mut ()) {
        // SAFETY: `data` is the `state` below, and this runs once.
        unsafe {
            let (f, result) = &mut *data.cast::<(ManuallyDrop<F>, MaybeUninit<R>)>();
            result.write(ManuallyDrop::take(f)());
        }
    }
    let mut state = (ManuallyDrop::new(f), MaybeUninit::<R>::uninit());
    // SAFETY: the shim matches `state`, and has written the result when the call returns.
    unsafe {
        __stacklet_system_call((&raw mut state).cast(), shim::<F, R>);
        state.1.assume_init()
    }
}

/// Suspends the running thread, passes it to `f` on the system stack, and runs what `f` returns.
///
/// Once `f` has put the thread where another CPU can find it, the thread may be running again, and
/// `f` must not touch its stack.
#[inline]
pub(crate) fn switch<F: FnOnce(&'static Task) -> Next>(f: F) {
    unsafe extern "C" fn shim<F: FnOnce(&'static Task) -> Next>(
        data: *mut (),
        task: &'static Task,
    ) -> Next {
        // SAFETY: `data` is the `f` below. It is moved off the thread's stack before it runs.
        (unsafe { data.cast::<F>().read() })(task)
    }
    if Task::running().kind != Kind::Thread {
        cannot_block();
    }
    let mut f = ManuallyDrop::new(f);
    // SAFETY: the shim matches `f`, and the caller is a thread.
    unsafe { __stacklet_switch((&raw mut f).cast(), shim::<F>) }
}

#[cold]
fn cannot_block() -> ! {
    panic!("a handler cannot block or yield");
}

/// Abandons the running context, and runs what `f` returns on the system stack.
#[inline]
pub(crate) fn leave(f: impl FnOnce() -> Next) -> ! {
    // SAFETY: this is the system stack, and the scheduler has made `f`'s answer the current thread.
    call(|| unsafe { __stacklet_run(f()) })
}

/// Abandons the system stack, and runs `f` at the top of this CPU's handler stack.
///
/// # Safety
///
/// The caller is on the system stack, and the handler context is not in use.
pub(crate) unsafe fn enter_handler<F: FnOnce()>(f: F) -> ! {
    unsafe extern "C" fn shim<F: FnOnce()>(data: *mut ()) -> ! {
        // SAFETY: `data` is the `f` below. The system stack is intact until the handler needs it,
        // and this frame fits the handler's first segment.
        (unsafe { data.cast::<F>().read() })();
        crate::handler::finish()
    }
    let mut f = ManuallyDrop::new(f);
    // SAFETY: the caller's promise.
    unsafe { __stacklet_enter_handler(shim::<F>, (&raw mut f).cast()) }
}

/// Whether the caller is on the system stack.
pub(crate) fn is_running() -> bool {
    // A thread that migrates between these two reads is unequal to either CPU's context.
    Task::running_address() == crate::cpu::current().system.task.get()
}
