//! Layer 4: tasks get their stacks. This is where the kernel meets the runtime.

pub(crate) mod habits;
pub(crate) mod platform;
pub(crate) mod task;
pub(crate) mod thread;
mod tls;
