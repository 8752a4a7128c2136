//! Slabs: aligned 64 KiB pieces of the heap, each cut into slots of one class.
//!
//! `linked_list_allocator` takes time in proportion to its holes. A million threads that end in
//! scattered order would make a million, but make only a few thousand this way. And unlike in an
//! arena, a slot needs no tag. A slab goes back as soon as it is empty, so freed memory can serve one
//! large allocation.

use core::alloc::Layout;
use core::cell::Cell;
use core::mem::offset_of;
use core::ptr::NonNull;

use spin::mutex::SpinMutex;

use super::class::Class;
use super::{arenas, regions};
use crate::records::cpu::CLASSES;
use crate::records::free_list::FreeList;
use crate::records::list::{Link, List, Listed};

pub(super) const BYTES: usize = 64 << 10;

/// The size and alignment of a class's slabs. The header takes the place of a whole page, so slabs of
/// pages are twice as large, to waste 3%.
fn layout(class: Class) -> Layout {
    let bytes = BYTES << usize::from(class.is_page());
    // SAFETY: it is a small power of two.
    unsafe { Layout::from_size_align_unchecked(bytes, bytes) }
}

/// The header at the start of a slab.
struct Slab {
    link: Link,
    free: FreeList,
    /// The offset from which no slot has been handed out yet.
    untouched: Cell<usize>,
    in_use: Cell<usize>,
    /// Less than its class's layout says if it lies in an arena.
    bytes: usize,
}

impl Listed for Slab {
    const LINK: usize = offset_of!(Slab, link);
}

type Slabs = List<Slab>;

/// For each class, the slabs that are neither full nor empty.
static PARTIAL: SpinMutex<[Slabs; CLASSES]> = SpinMutex::new([const { Slabs::new() }; CLASSES]);

impl Slab {
    fn allocate(class: Class) -> Option<&'static Slab> {
        let mut layout = layout(class);
        let slab = regions::allocate(layout).or_else(|| {
            // Arenas that are nearly empty may hold all the memory that is left. There, a slab must
            // leave room for its tag, or the next could not lie right behind it.
            layout = Layout::from_size_align(layout.size() - arenas::ALIGN, layout.align()).ok()?;
            arenas::allocate(layout)
        });
        let slab = slab?.cast();
        let slot_align = 1 << class.size.trailing_zeros();
        // SAFETY: the memory is new, and stays until the slab is empty and unlisted.
        unsafe {
            slab.write(Slab {
                link: Link::new(),
                free: FreeList::new(),
                untouched: Cell::new(size_of::<Slab>().next_multiple_of(slot_align)),
                in_use: Cell::new(0),
                bytes: layout.size(),
            });
            Some(slab.as_ref())
        }
    }

    fn is_full(&self, class: Class) -> bool {
        self.free.is_empty() && self.untouched.get() + class.size > self.bytes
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
    let partial = &mut PARTIAL.lock()[class.index()];
    for taken in 0..wanted {
        let slab = match partial.front() {
            Some(slab) => slab,
            // A new slab is worth it only for the slot that is needed now.
            None if taken > 0 => return taken,
            None => {
                let Some(slab) = Slab::allocate(class) else {
                    return 0;
                };
                // SAFETY: the slab is new.
                unsafe { partial.push_back(slab) };
                slab
            }
        };
        // SAFETY: a listed slab is not full, and its slot is unused.
        unsafe { slots.push(slab.take(class.size)) };
        if slab.is_full(class) {
            partial.pop_front();
        }
    }
    wanted
}

/// Returns `slots` to their slabs.
///
/// # Safety
///
/// They are unused slots of `class`.
pub(super) unsafe fn give_back(class: Class, slots: impl Iterator<Item = NonNull<u8>>) {
    let (partial, layout) = (&mut PARTIAL.lock()[class.index()], layout(class));
    for slot in slots {
        // SAFETY: slabs are aligned to their size, and are listed unless they are full.
        unsafe {
            let start = slot.sub(slot.addr().get() & (layout.size() - 1));
            let slab = start.cast::<Slab>().as_ref();
            if slab.is_full(class) {
                partial.push_back(slab);
            }
            slab.free.push(slot);
            slab.in_use.set(slab.in_use.get() - 1);
            if slab.in_use.get() == 0 {
                partial.remove(slab);
                match slab.bytes == layout.size() {
                    true => regions::release(start, slab.bytes),
                    false => arenas::release(start, slab.bytes),
                }
            }
        }
    }
}
