//! A stack of unused pieces of memory that takes no memory of its own.

use core::cell::Cell;
use core::ptr::NonNull;

/// Free pieces, each of which holds the address of the next.
#[repr(transparent)]
pub(crate) struct FreeList(Cell<Option<NonNull<u8>>>);

impl FreeList {
    pub const fn new() -> Self {
        Self(Cell::new(None))
    }

    /// # Safety
    ///
    /// `piece` is unused, and can hold an address.
    pub unsafe fn push(&self, piece: NonNull<u8>) {
        // SAFETY: the caller's promise.
        unsafe { piece.cast().write(self.0.replace(Some(piece))) }
    }

    pub fn is_empty(&self) -> bool {
        self.0.get().is_none()
    }

    pub fn pop(&self) -> Option<NonNull<u8>> {
        let piece = self.0.get()?;
        // SAFETY: `push` wrote it.
        self.0.set(unsafe { piece.cast().read() });
        Some(piece)
    }
}
