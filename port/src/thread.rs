//! What each thread has: its context while it is not running.

use core::cell::UnsafeCell;
use core::mem::MaybeUninit;
use core::ptr::NonNull;

use stacklet::{Settings, Stack};

use crate::guard::Nest;
use crate::{Kernel, Overflow, asm, on_system_stack};

/// The part of a TCB that says which stack is running. Nothing points to it, so it can be moved.
#[repr(C)]
pub(crate) struct Context {
    pub stack: Stack,
    pub limit: usize,
}

impl Context {
    pub const fn new() -> Self {
        Self {
            stack: Stack::new(),
            limit: 0,
        }
    }

    /// Makes `memory` the first segment, and returns the initial stack pointer.
    ///
    /// # Safety
    ///
    /// As for [`Stack::start`].
    pub unsafe fn start(&mut self, memory: NonNull<[u8]>, settings: &Settings) -> usize {
        self.stack = Stack::new();
        // SAFETY: the caller's promise is the same.
        let top = unsafe { self.stack.start(memory, settings, asm::is_stressed()) };
        self.limit = self.stack.limit();
        top
    }

    /// Whether it has a stack of segments. The code that started a CPU has none.
    pub fn is_started(&self) -> bool {
        self.stack.limit() != 0
    }

    /// Gives back all but the first segment, and returns the initial stack pointer.
    ///
    /// # Safety
    ///
    /// As for [`Stack::release`]. It runs on a fixed stack.
    pub unsafe fn empty(&mut self) -> usize {
        // SAFETY: the caller's promise is the same.
        let top = unsafe { self.stack.release::<Kernel>() };
        self.limit = self.stack.limit();
        top
    }
}

#[repr(C)]
pub(crate) struct State {
    /// Out of date while the thread runs.
    context: Context,
    /// The innermost guard that the thread is in.
    pub nest: Option<NonNull<Nest>>,
    settings: Settings,
    pub has_overflowed: bool,
    /// What the kernel is told, kept here because the stack is emptied first.
    pub overflow: MaybeUninit<Overflow>,
}

impl State {
    /// A thread that was never started has zero bytes for settings, but its handlers must grow too.
    pub fn settings(&self) -> Settings {
        match self.settings.budget {
            0 => Settings::DEFAULT,
            _ => self.settings,
        }
    }
}

/// What split stacks add to a kernel's record of a thread. It must not move while the thread runs.
#[repr(C)]
pub struct Thread(UnsafeCell<State>);

// SAFETY: every method that touches the state is unsafe, and asks for a thread that is not running.
unsafe impl Sync for Thread {}
// SAFETY: a thread's segments belong to no CPU.
unsafe impl Send for Thread {}

impl Thread {
    /// One that is all zero bytes. Until it is started, it stands for a fixed stack with no limit.
    pub const fn new() -> Self {
        // SAFETY: every field is valid, and means "no stack", when it is all zero bytes.
        unsafe { core::mem::zeroed() }
    }

    /// Makes `memory` the thread's first segment, and returns its initial stack pointer, which is a
    /// multiple of 16. Returns `None` if the settings are not valid, or if `memory` is smaller than
    /// [`Settings::first_segment_bytes`].
    ///
    /// # Safety
    ///
    /// The thread is new or has ended. `memory` is its alone until [`end`](Self::end).
    pub unsafe fn start(&self, memory: NonNull<[u8]>, settings: &Settings) -> Option<usize> {
        settings.validate().ok()?;
        let base = memory.cast::<u8>();
        let past_alignment = (base.addr().get() + memory.len()) % 16;
        let bytes = memory.len().checked_sub(past_alignment)?;
        if bytes < settings.first_segment_bytes() {
            return None;
        }
        // SAFETY: the caller's promise, and what has just been checked.
        unsafe {
            let state = self.state();
            (state.nest, state.settings, state.has_overflowed) = (None, *settings, false);
            let memory = NonNull::slice_from_raw_parts(base, bytes);
            Some(state.context.start(memory, settings))
        }
    }

    /// Gives back all that the thread's stack has allocated, wherever it stopped. The first segment
    /// is then the kernel's again. It does nothing to a thread that has no stack.
    ///
    /// # Safety
    ///
    /// The thread has been switched away from, and its frames will never run or be read again.
    pub unsafe fn end(&self) {
        // SAFETY: the caller's promise.
        on_system_stack(|| unsafe {
            let state = self.state();
            while let Some(nest) = state.nest {
                state.nest = Nest::close(nest, &mut state.context);
            }
            if state.context.is_started() {
                state.context.empty();
            }
            state.context = Context::new();
        });
    }

    /// # Safety
    ///
    /// The thread is not running, or the caller runs for it with interrupts off.
    #[expect(clippy::mut_from_ref, reason = "the caller vouches that it is alone")]
    pub(crate) unsafe fn state(&self) -> &mut State {
        // SAFETY: the caller's promise.
        unsafe { &mut *self.0.get() }
    }
}

impl Default for Thread {
    fn default() -> Self {
        Self::new()
    }
}
