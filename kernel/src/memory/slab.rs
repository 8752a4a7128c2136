//! Slabs: aligned 64 KiB pieces of the heap, each cut into slots of one class.
//!
//! `linked_list_allocator` takes time in proportion to its holes. A million threads that end in
//! scattered order would make a million, but make only a few thousand this way. A slab goes back as
//! soon as it is empty, so freed memory can serve one large allocation.

use core::alloc::Layout;
use core::cell::Cell;
use core::mem::offset_of;
use core::ptr::NonNull;

use spin::mutex::SpinMutex;

use super::class::{Class, MAX_ALIGN};
use super::regions;
use crate::records::cpu::CLASSES;
use crate::records::free_list::FreeList;
use crate::records::list::{Link, List, Listed};

const SLAB_BYTES: usize = 64 << 10;
const SLAB: Layout = match Layout::from_size_align(SLAB_BYTES, SLAB_BYTES) {
    Ok(layout) => layout,
    Err(_) => unreachable!(),
};

/// The header at the start of a slab.
struct Slab {
    link: Link,
    free: FreeList,
    /// The offset from which no slot has been handed out yet.
    untouched: Cell<usize>,
    in_use: Cell<usize>,
}

const _: () = assert!(size_of::<Slab>() <= MAX_ALIGN);

impl Listed for Slab {
    const LINK: usize = offset_of!(Slab, link);
}

type Slabs = List<Slab>;

/// For each class, the slabs that are neither full nor empty.
static PARTIAL: SpinMutex<[Slabs; CLASSES]> = SpinMutex::new([const { Slabs::new() }; CLASSES]);

impl Slab {
    fn allocate() -> Option<&'static Slab> {
        let slab = regions::allocate(SLAB)?.cast();
        // SAFETY: the memory is new, and stays until the slab is empty and unlisted.
        unsafe {
            slab.write(Slab {
                link: Link::new(),
                free: FreeList::new(),
                untouched: Cell::new(MAX_ALIGN),
                in_use: Cell::new(0),
            });
            Some(slab.as_ref())
        }
    }

    fn is_full(&self, size: usize) -> bool {
        self.free.is_empty() && self.untouched.get() + size > SLAB_BYTES
    }

    /// The slab must not be full.
    fn take(&self, size: usize) -> NonNull<u8> {
        self.in_use.set(self.in_use.get() + 1);
        self.free.pop().unwrap_or_else(|| {
            let offset = self.untouched.replace(self.untouched.get() + size);
            // SAFETY: the offset is within the slab.
            unsafe { NonNull::new_unchecked((self as *const Slab as usize + offset) as *mut u8) }
        })
    }
}

/// Moves up to `wanted` slots to `slots`, and returns how many.
#[inline(never)]
pub(super) fn take(class: Class, wanted: usize, slots: &FreeList) -> usize {
    let (partial, size) = (&mut PARTIAL.lock()[class.0], class.size());
    for taken in 0..wanted {
        let slab = match partial.front() {
            Some(slab) => slab,
            // A new slab is worth it only for the slot that is needed now.
            None if taken > 0 => return taken,
            None => {
                let Some(slab) = Slab::allocate() else {
                    return 0;
                };
                // SAFETY: the slab is new.
                unsafe { partial.push_back(slab) };
                slab
            }
        };
        // SAFETY: a listed slab is not full, and its slot is unused.
        unsafe { slots.push(slab.take(size)) };
        if slab.is_full(size) {
            partial.pop_front();
        }
    }
    wanted
}

/// Returns up to `count` of `slots`, which are all of `class`, to their slabs.
#[inline(never)]
pub(super) fn give_back(class: Class, count: usize, slots: &FreeList) {
    let (partial, size) = (&mut PARTIAL.lock()[class.0], class.size());
    for slot in core::iter::from_fn(|| slots.pop()).take(count) {
        let header = (slot.as_ptr() as usize & !(SLAB_BYTES - 1)) as *mut Slab;
        // SAFETY: slabs are aligned to their size, and are listed unless they are full.
        unsafe {
            let slab = &*header;
            if slab.is_full(size) {
                partial.push_back(slab);
            }
            slab.free.push(slot);
            slab.in_use.set(slab.in_use.get() - 1);
            if slab.in_use.get() == 0 {
                partial.remove(slab);
                regions::release(NonNull::new_unchecked(header).cast(), SLAB);
            }
        }
    }
}
