//! Layer 2: what the kernel keeps of each thread and each CPU, as plain data, and the way from a
//! thread to the system stack. The layers above decide what happens to that data.

pub(crate) mod cpu;
pub(crate) mod failure;
pub(crate) mod free_list;
pub(crate) mod hook;
pub(crate) mod list;
pub(crate) mod system;
pub(crate) mod task;
