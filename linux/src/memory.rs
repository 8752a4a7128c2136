//! Memory for segments and alloca blocks. It never comes from `malloc`, which a thread may be inside
//! when a handler needs to grow, and which may itself be checked code.

use core::cell::Cell;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicI32, Ordering::Relaxed};

use crate::sizes::{self, PAGE};
use crate::sys;

/// Under each segment, as much as Linux keeps free under a main stack. Code that outgrows even the
/// reserve faults there, and does not write into the next mapping.
const GUARD: usize = 1 << 20;

/// Since Linux 6.13, this makes a guard without a second mapping, of which a process has only 65,530.
const MADV_GUARD_INSTALL: usize = 102;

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

/// Maps `bytes` at `address`, or anywhere for 0. Nothing is set aside for them, and they get no
/// huge pages, since most will never be touched.
fn map(address: usize, bytes: usize, flags: i32) -> Option<usize> {
    let protection = PROTECTION.load(Relaxed) as usize;
    let flags = flags | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    let flags = (flags | libc::MAP_NORESERVE | libc::MAP_STACK) as usize;
    // SAFETY: no caller's flags let it replace another mapping.
    unsafe { sys::call(libc::SYS_mmap, [address, bytes, protection, flags, !0, 0]) }
}

/// Maps more stack at `address`, if that is free. Linux keeps a guard under it.
pub fn map_stack_at(address: usize, bytes: usize) -> bool {
    let flags = libc::MAP_FIXED_NOREPLACE | libc::MAP_GROWSDOWN;
    map(address, bytes, flags) == Some(address)
}

/// `bytes` from `start` up, with a guard below if they may be a segment.
#[derive(Clone, Copy, Default)]
struct Mapping {
    start: usize,
    bytes: usize,
}

impl Mapping {
    fn new(bytes: usize) -> Option<Self> {
        let guard = Self::guard(bytes);
        let lowest = map(0, guard + bytes, 0)?;
        let start = lowest + guard;
        let mapping = Self { start, bytes };
        // SAFETY: the memory is new, and nothing uses it yet.
        unsafe {
            let is_guarded = guard == 0
                || sys::call(libc::SYS_madvise, [lowest, guard, MADV_GUARD_INSTALL]).is_some()
                || sys::call(libc::SYS_mprotect, [lowest, guard, 0]).is_some();
            if !is_guarded {
                mapping.unmap();
            }
            is_guarded.then_some(mapping)
        }
    }

    fn guard(bytes: usize) -> usize {
        if bytes > sizes::reserve() { GUARD } else { 0 }
    }

    /// The bytes that are likely to have been touched. A segment of a usual size has a power of two
    /// above its reserve.
    fn weight(self) -> usize {
        let room = self.bytes.saturating_sub(sizes::reserve());
        if room.is_power_of_two() {
            room
        } else {
            self.bytes
        }
    }

    /// # Safety
    ///
    /// Nothing uses the memory.
    unsafe fn unmap(self) {
        if self.bytes != 0 {
            let guard = Self::guard(self.bytes);
            // SAFETY: the caller's promise.
            unsafe { sys::call(libc::SYS_munmap, [self.start - guard, guard + self.bytes]) };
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
        if homeless.weight() <= CACHED_BYTES {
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
            total += slot.get().weight();
            if total > bytes {
                // SAFETY: nothing uses what is in the cache.
                unsafe { slot.take().unmap() };
            }
        }
    }
}
