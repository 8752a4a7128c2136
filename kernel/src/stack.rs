//! The stack of the running thread, how stacks grow, and what happens when one cannot.

use spin::mutex::SpinMutex;
pub use stacklet::{
    Cause, Overflow, Settings, SettingsError, Site, Statistics, Usage, ensure, remaining, reserve,
    set_argument_bytes, set_large_stack, statistics, usage, with_buffer,
};

use crate::arch::system;
use crate::sync::hook::Hook;
use crate::thread::Thread;
use crate::thread::task::Task;
use crate::{debug, eprintln};

static DEFAULTS: SpinMutex<Settings> = SpinMutex::new(Settings::DEFAULT);
static OVERFLOW_HANDLER: Hook<fn(&Thread, &Overflow)> = Hook::new();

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
    OVERFLOW_HANDLER.set(handler);
}

pub(crate) fn run_overflow_handler(task: &'static Task, overflow: &Overflow) {
    if let Some(handler) = OVERFLOW_HANDLER.get() {
        return handler(&Thread::borrowed(task), overflow);
    }
    let Overflow {
        cause,
        requested,
        depth,
        site,
        ..
    } = *overflow;
    eprintln!(
        "{task} overflowed its stack at a depth of {depth} bytes, asking for {requested} more: {cause}"
    );
    debug::print_backtrace(task, site);
}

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
