//! `mmap`, as far as the heap can stand in for it: zeroed pages, or a private copy of a file.
//!
//! The heap's pages are always readable and writable, so a page that a program protects cannot
//! fault. Instead it is *sealed* with a digest. If that has changed when the page is next given to
//! `mprotect` or `munmap`, the program aborts, as it would have on Linux at the write itself.

use crate::errno::{self, EINVAL, ENODEV, ENOMEM, ENOTSUP};
use crate::lock::Lock;
use crate::process::die;
use crate::stdio::descriptor::with_file;
use crate::stdio::stream::Device;
use alloc::alloc::{Layout, alloc_zeroed, dealloc};
use alloc::collections::BTreeMap;
use core::ffi::c_int;

const PAGE: usize = 4096;
const PROT_READ: c_int = 0x1;
const PROT_WRITE: c_int = 0x2;
const MAP_SHARED: c_int = 0x1;
const MAP_ANONYMOUS: c_int = 0x20;
/// `MAP_FIXED`, `MAP_32BIT` and `MAP_FIXED_NOREPLACE`.
const PLACING: c_int = 0x10 | 0x40 | 0x10_0000;

/// By address.
static MAPPINGS: Lock<BTreeMap<usize, Layout>> = Lock::new(BTreeMap::new());
/// The digests of the pages that must not be written, by address.
static SEALS: Lock<BTreeMap<usize, u64>> = Lock::new(BTreeMap::new());

unsafe fn digest(page: usize) -> u64 {
    let words = core::slice::from_raw_parts(page as *const u64, PAGE / 8);
    let mix = |sum: u64, word: &u64| {
        (sum ^ word)
            .wrapping_mul(0x9e37_79b9_7f4a_7c15)
            .rotate_left(23)
    };
    words.iter().fold(1, mix)
}

/// Checks the seals of these mapped pages, and leaves them sealed unless `rights` allow writing.
unsafe fn protect(start: usize, layout: Layout, rights: c_int) {
    let mut seals = SEALS.lock();
    for page in (start..start + layout.size()).step_by(PAGE) {
        if seals.remove(&page).is_some_and(|seal| seal != digest(page)) {
            drop(seals);
            die(format_args!(
                "the protected page at {page:#x} has been written to; if it guards a coroutine's \
                 stack, that stack has overflowed"
            ));
        }
        if rights & PROT_WRITE == 0 {
            seals.insert(page, digest(page));
        }
    }
}

/// The heap cannot be executed.
fn is_possible(rights: c_int) -> bool {
    rights & !(PROT_READ | PROT_WRITE) == 0
}

fn pages(size: usize) -> Result<Layout, c_int> {
    let layout = Layout::from_size_align(size, PAGE).map_err(|_| ENOMEM)?;
    (size > 0).then(|| layout.pad_to_align()).ok_or(EINVAL)
}

/// Pages that start with `contents`.
fn map(size: usize, rights: c_int, contents: &[u8]) -> Result<usize, c_int> {
    let layout = pages(size)?;
    // SAFETY: the layout is not empty, and no more than its size is copied.
    let start = unsafe {
        let start = core::ptr::NonNull::new(alloc_zeroed(layout)).ok_or(ENOMEM)?;
        let count = contents.len().min(layout.size());
        start.as_ptr().copy_from(contents.as_ptr(), count);
        protect(start.as_ptr() as usize, layout, rights);
        start.as_ptr() as usize
    };
    MAPPINGS.lock().insert(start, layout);
    Ok(start)
}

#[unsafe(no_mangle)]
extern "C" fn mmap64(
    _hint: usize,
    size: usize,
    rights: c_int,
    flags: c_int,
    descriptor: c_int,
    offset: usize,
) -> isize {
    errno::count(match () {
        () if !is_possible(rights) || flags & PLACING != 0 => Err(ENOTSUP),
        () if flags & MAP_ANONYMOUS != 0 => map(size, rights, &[]),
        () if flags & MAP_SHARED != 0 => Err(ENOTSUP),
        () => with_file(descriptor, |file| match &file.stream.lock().device {
            Device::Memory(all) => map(size, rights, all.lock().get(offset..).unwrap_or_default()),
            _ => Err(ENODEV),
        }),
    })
}
aliases!(mmap => mmap64);

/// It takes only pages from one call of `mmap`.
#[unsafe(no_mangle)]
unsafe extern "C" fn mprotect(start: usize, size: usize, rights: c_int) -> c_int {
    let mappings = MAPPINGS.lock();
    errno::status(pages(size).and_then(|layout| {
        start.is_multiple_of(PAGE).then_some(()).ok_or(EINVAL)?;
        let (first, whole) = mappings.range(..=start).next_back().ok_or(ENOTSUP)?;
        let room = whole.size().saturating_sub(start - first);
        (is_possible(rights) && layout.size() <= room)
            .then(|| protect(start, layout, rights))
            .ok_or(ENOTSUP)
    }))
}

/// It takes only whole mappings.
#[unsafe(no_mangle)]
unsafe extern "C" fn munmap(start: usize, size: usize) -> c_int {
    let mut mappings = MAPPINGS.lock();
    errno::status(pages(size).and_then(|layout| {
        if mappings.get(&start) != Some(&layout) {
            return Err(EINVAL);
        }
        mappings.remove(&start);
        protect(start, layout, PROT_WRITE);
        dealloc(start as *mut u8, layout);
        Ok(())
    }))
}
