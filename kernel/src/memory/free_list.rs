//! A stack of unused blocks that takes no memory of its own.

use core::cell::Cell;
use core::ptr::NonNull;

/// Free blocks, each of which holds the address of the next.
pub(crate) struct FreeList(Cell<Option<NonNull<u8>>>);

impl FreeList {
    pub const fn new() -> Self {
        Self(Cell::new(None))
    }

    /// # Safety
    ///
    /// `block` is unused, and can hold an address.
    pub unsafe fn push(&self, block: NonNull<u8>) {
        // SAFETY: the caller's promise.
        unsafe { block.cast().write(self.0.replace(Some(block))) }
    }

    pub fn is_empty(&self) -> bool {
        self.0.get().is_none()
    }

    pub fn pop(&self) -> Option<NonNull<u8>> {
        let block = self.0.get()?;
        // SAFETY: `push` wrote it.
        self.0.set(unsafe { block.cast().read() });
        Some(block)
    }
}
