//! The figures of `--stats`.

use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use crate::machine::host;
use crate::records::task::Task;
use crate::stacks::task;

static SPLITS: AtomicU64 = AtomicU64::new(0);
static PEAK_STACK_BYTES: AtomicUsize = AtomicUsize::new(0);

/// Adds in a stack that will not run again.
pub(crate) fn count_stack(task: &Task) {
    let stack = &task.tcb.stack;
    SPLITS.fetch_add(stack.splits(), Relaxed);
    PEAK_STACK_BYTES.fetch_max(stack.peak(), Relaxed);
}

pub(super) fn send() {
    let runtime = stacklet::statistics();
    let figures = [
        ("splits", SPLITS.load(Relaxed) as usize),
        ("segments_allocated", runtime.segments_allocated),
        ("segments_live", runtime.segments_live),
        ("peak_stack_bytes", PEAK_STACK_BYTES.load(Relaxed)),
        ("alloca_heap_blocks", runtime.alloca_heap_blocks),
        ("alloca_blocks_live", runtime.alloca_blocks_live),
        ("threads_spawned", task::threads_spawned() as usize),
    ];
    for (name, value) in figures {
        host::record(format_args!("stat {name} {value}"));
    }
}
