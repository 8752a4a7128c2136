//! An intrusive queue whose head is one word, and empty when zero. Wait queues must be like that
//! to fit C's `pthread_mutex_t`.

use core::cell::Cell;
use core::marker::PhantomData;
use core::ptr::NonNull;

/// An item's place in a ring.
pub(crate) struct Link {
    next: Cell<NonNull<Link>>,
    prev: Cell<NonNull<Link>>,
}

impl Link {
    /// For debuggers.
    pub const NEXT: usize = core::mem::offset_of!(Link, next);

    pub const fn new() -> Self {
        Self {
            next: Cell::new(NonNull::dangling()),
            prev: Cell::new(NonNull::dangling()),
        }
    }
}

/// Says which lists an item can be in: one for each `Tag`.
pub(crate) trait Listed<Tag = ()>: 'static {
    /// The offset of the item's [`Link`] for this kind of list.
    const LINK: usize;
}

impl Listed for Link {
    const LINK: usize = 0;
}

/// A ring of `T`s.
pub(crate) struct List<T, Tag = ()> {
    first: Option<NonNull<Link>>,
    items: PhantomData<(*const T, Tag)>,
}

// SAFETY: whoever holds the list has the links of its items, and items are shared kernel data.
unsafe impl<T, Tag> Send for List<T, Tag> {}

impl<T: Listed<Tag>, Tag> List<T, Tag> {
    pub const fn new() -> Self {
        Self {
            first: None,
            items: PhantomData,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.first.is_none()
    }

    pub fn front(&self) -> Option<&'static T> {
        self.first.map(Self::item)
    }

    /// # Safety
    ///
    /// `item` is in no list through this link, and stays valid until it is taken out.
    pub unsafe fn push_back(&mut self, item: &T) {
        let link = Self::link(item);
        let first = *self.first.get_or_insert(link);
        // SAFETY: all three are links of live items.
        unsafe {
            let last = if first == link {
                link
            } else {
                first.as_ref().prev.get()
            };
            link.as_ref().next.set(first);
            link.as_ref().prev.set(last);
            last.as_ref().next.set(link);
            first.as_ref().prev.set(link);
        }
    }

    /// # Safety
    ///
    /// `item` is in this list.
    pub unsafe fn remove(&mut self, item: &T) {
        let link = Self::link(item);
        // SAFETY: an item's neighbours are in the list too.
        unsafe {
            let (next, prev) = (link.as_ref().next.get(), link.as_ref().prev.get());
            prev.as_ref().next.set(next);
            next.as_ref().prev.set(prev);
            if self.first == Some(link) {
                self.first = (next != link).then_some(next);
            }
        }
    }

    pub fn pop_front(&mut self) -> Option<&'static T> {
        let item = self.front()?;
        // SAFETY: it is this list's first item.
        unsafe { self.remove(item) };
        Some(item)
    }

    pub fn iter(&self) -> impl Iterator<Item = &'static T> {
        let after = |link: &NonNull<Link>| {
            // SAFETY: it is in the list, which is borrowed.
            Some(unsafe { link.as_ref() }.next.get()).filter(|&next| Some(next) != self.first)
        };
        core::iter::successors(self.first, after).map(Self::item)
    }

    fn link(item: &T) -> NonNull<Link> {
        // SAFETY: `LINK` is an offset within `T`.
        unsafe { NonNull::from(item).byte_add(T::LINK).cast() }
    }

    fn item(link: NonNull<Link>) -> &'static T {
        // SAFETY: the link came from `Self::link`, and its item is valid while it is listed.
        unsafe { link.byte_sub(T::LINK).cast().as_ref() }
    }
}
