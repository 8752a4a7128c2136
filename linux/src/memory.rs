//! Memory for segments and alloca blocks. It never comes from `malloc`, which a thread may be inside
//! when a handler needs to grow, and which may itself be checked code.

use core::cell::Cell;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicI32, Ordering::Relaxed};

use crate::sys;

const PAGE: usize = 4 << 10;

const CACHED_MAPPINGS: usize = 8;
const CACHED_BYTES: usize = 4 << 20;

static PROTECTION: AtomicI32 = AtomicI32::new(libc::PROT_READ | libc::PROT_WRITE);

/// Makes segments executable if the program's stack is, for the trampolines of nested functions.
pub fn follow_stack_protection() {
    // SAFETY: the kernel says where the program's headers are, and how many.
    let headers = unsafe {
        let first = libc::getauxval(libc::AT_PHDR) as *const libc::Elf64_Phdr;
        core::slice::from_raw_parts(first, libc::getauxval(libc::AT_PHNUM) as usize)
    };
    let mut stacks = headers.iter().filter(|it| it.p_type == libc::PT_GNU_STACK);
    if stacks.any(|stack| stack.p_flags & libc::PF_X != 0) {
        PROTECTION.fetch_or(libc::PROT_EXEC, Relaxed);
    }
}

#[derive(Clone, Copy, Default)]
struct Mapping {
    start: usize,
    bytes: usize,
}

impl Mapping {
    fn new(bytes: usize) -> Option<Self> {
        let protection = PROTECTION.load(Relaxed) as usize;
        let flags = (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS) as usize;
        // SAFETY: a new anonymous mapping overlaps nothing.
        let start = unsafe { sys::call(libc::SYS_mmap, [0, bytes, protection, flags, !0, 0]) }?;
        Some(Self { start, bytes })
    }

    /// # Safety
    ///
    /// Nothing uses the memory.
    unsafe fn unmap(self) {
        if self.bytes != 0 {
            // SAFETY: the caller's promise.
            unsafe { sys::call(libc::SYS_munmap, [self.start, self.bytes]) };
        }
    }
}

/// The mappings that one thread freed last, newest first. All zero bytes is an empty cache. It is
/// used only while signals are blocked, and needs no lock, so `fork` cannot catch it held.
pub struct Cache([Cell<Mapping>; CACHED_MAPPINGS]);

impl Cache {
    pub fn allocate(&self, bytes: usize) -> Option<NonNull<u8>> {
        let bytes = bytes.next_multiple_of(PAGE);
        let mapping = match self.0.iter().find(|slot| slot.get().bytes == bytes) {
            Some(slot) => slot.take(),
            None => Mapping::new(bytes)?,
        };
        NonNull::new(mapping.start as *mut u8)
    }

    /// # Safety
    ///
    /// `memory` came from `allocate(bytes)` of any thread's cache, and is no longer used.
    pub unsafe fn release(&self, memory: NonNull<u8>, bytes: usize) {
        let mut homeless = Mapping {
            start: memory.as_ptr() as usize,
            bytes: bytes.next_multiple_of(PAGE),
        };
        if homeless.bytes <= CACHED_BYTES {
            for slot in &self.0 {
                homeless = slot.replace(homeless);
                if homeless.bytes == 0 {
                    break;
                }
            }
            self.trim(CACHED_BYTES);
        }
        // SAFETY: it is the caller's or the cache's oldest.
        unsafe { homeless.unmap() };
    }

    /// Unmaps the oldest mappings, until at most `bytes` are left.
    pub fn trim(&self, bytes: usize) {
        let mut total = 0;
        for slot in &self.0 {
            total += slot.get().bytes;
            if total > bytes {
                // SAFETY: nothing uses what is in the cache.
                unsafe { slot.take().unmap() };
            }
        }
    }
}
