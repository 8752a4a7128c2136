//! The stack of the running thread, how stacks grow, and what happens when one cannot.

use spin::mutex::SpinMutex;
pub use stacklet::{
    Cause, Overflow, Settings, SettingsError, Site, Statistics, Usage, ensure, remaining, reserve,
    set_argument_bytes, set_large_stack, statistics, usage, with_buffer,
};

use crate::records::system;
use crate::stacks::thread::Thread;
use crate::traps::overflow;

static DEFAULTS: SpinMutex<Settings> = SpinMutex::new(Settings::DEFAULT);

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
