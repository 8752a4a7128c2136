//! The stack of the running thread, how stacks grow, and what happens when one cannot.

use core::arch::asm;
use core::fmt;

use spin::mutex::SpinMutex;
pub use stacklet::{
    Cause, Overflow, Settings, SettingsError, Site, Statistics, Usage, ensure, remaining, reserve,
    set_argument_bytes, set_large_stack, statistics, usage, with_buffer,
};

use crate::records::system;
use crate::records::task::Task;
use crate::stacks::thread::Thread;
use crate::traps::overflow;

pub(super) static DEFAULTS: SpinMutex<Settings> = SpinMutex::new(Settings::DEFAULT);

/// The settings of threads that are given none.
pub fn defaults() -> Settings {
    system::call(|| *DEFAULTS.lock())
}

/// Changes the settings of later threads that are given none.
pub fn set_defaults(settings: Settings) -> Result<(), SettingsError> {
    settings.validate()?;
    system::call(|| *DEFAULTS.lock() = settings);
    Ok(())
}

/// Sets the function that is told of each overflow before the thread ends. `None` brings back the
/// default, which prints the thread, the depth and a backtrace.
///
/// The handler runs on a stack of its own with interrupts off, while the thread's frames are still
/// there. It may allocate, print, send and notify, but panics if it blocks. If it panics or
/// overflows, the thread ends all the same.
pub fn set_overflow_handler(handler: Option<fn(&Thread, &Overflow)>) {
    overflow::HANDLER.set(handler);
}

/// Fails once the caller's stack is deeper than `soft_budget` bytes, segments' overhead included.
///
/// An overflow runs no destructor. A recursive function that calls this can refuse its input and
/// return instead, long before that. Keep `soft_budget` well under the thread's budget.
#[inline]
pub fn check_depth(soft_budget: usize) -> Result<(), TooDeep> {
    let sp: usize;
    // SAFETY: it only reads the register.
    unsafe { asm!("mov {}, rsp", out(reg) sp, options(nomem, nostack, preserves_flags)) };
    // SAFETY: the caller runs on that stack, so it has been started.
    let depth = unsafe { Task::running().tcb.stack.depth(sp) };
    (depth <= soft_budget).then_some(()).ok_or(TooDeep)
}

/// The error of [`check_depth`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TooDeep;

impl fmt::Display for TooDeep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the stack is deeper than its soft budget")
    }
}

impl core::error::Error for TooDeep {}

/// Leaves functions without a split-stack check, like C's `no_split_stack`.
///
/// They stay safe to call: the link step gives their callers room for them.
///
/// ```ignore
/// stacklet_kernel::unchecked! {
///     fn sum(values: &[u64]) -> u64 { values.iter().sum() }
/// }
/// ```
#[macro_export]
macro_rules! unchecked {
    ($($function:item)*) => {$(
        #[inline(never)]
        #[unsafe(link_section = ".text.unchecked")]
        $function
    )*};
}
