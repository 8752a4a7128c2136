//! Counts over all threads. Only the slow paths touch them.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub(crate) struct Counter(AtomicUsize);

impl Counter {
    const fn new() -> Self {
        Self(AtomicUsize::new(0))
    }

    pub(crate) fn increment(&self) {
        self.0.fetch_add(1, Relaxed);
    }

    pub(crate) fn decrement(&self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

pub(crate) static SEGMENTS_ALLOCATED: Counter = Counter::new();
pub(crate) static SEGMENTS_LIVE: Counter = Counter::new();
pub(crate) static BLOCKS_ALLOCATED: Counter = Counter::new();
pub(crate) static BLOCKS_LIVE: Counter = Counter::new();

/// What the runtime has taken from its platform. First segments are the platform's, and are not
/// counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Statistics {
    /// Segments allocated so far.
    pub segments_allocated: usize,
    /// Segments not yet given back, spares included.
    pub segments_live: usize,
    /// Allocas that went to the heap so far.
    pub alloca_heap_blocks: usize,
    /// Alloca blocks not yet given back.
    pub alloca_blocks_live: usize,
}

/// Reads the counts over all threads.
pub fn statistics() -> Statistics {
    Statistics {
        segments_allocated: SEGMENTS_ALLOCATED.0.load(Relaxed),
        segments_live: SEGMENTS_LIVE.0.load(Relaxed),
        alloca_heap_blocks: BLOCKS_ALLOCATED.0.load(Relaxed),
        alloca_blocks_live: BLOCKS_LIVE.0.load(Relaxed),
    }
}
