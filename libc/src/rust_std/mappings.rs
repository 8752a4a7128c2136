//! `mmap`, as far as the heap can stand in for it: zeroed pages, or a private copy of a file.

use crate::errno::{self, EINVAL, ENODEV, ENOMEM, ENOTSUP};
use crate::lock::Lock;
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

fn pages(size: usize) -> Result<Layout, c_int> {
    let layout = Layout::from_size_align(size, PAGE).map_err(|_| ENOMEM)?;
    (size > 0).then(|| layout.pad_to_align()).ok_or(EINVAL)
}

/// Pages that start with `contents`.
fn map(size: usize, contents: &[u8]) -> Result<usize, c_int> {
    let layout = pages(size)?;
    // SAFETY: the layout is not empty, and no more than its size is copied.
    let start = unsafe {
        let start = core::ptr::NonNull::new(alloc_zeroed(layout)).ok_or(ENOMEM)?;
        let count = contents.len().min(layout.size());
        start.as_ptr().copy_from(contents.as_ptr(), count);
        start.as_ptr() as usize
    };
    MAPPINGS.lock().insert(start, layout);
    Ok(start)
}

/// The heap can be neither executed nor made inaccessible, so such mappings are refused.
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
        () if rights & !PROT_WRITE != PROT_READ || flags & PLACING != 0 => Err(ENOTSUP),
        () if flags & MAP_ANONYMOUS != 0 => map(size, &[]),
        () if flags & MAP_SHARED != 0 => Err(ENOTSUP),
        () => with_file(descriptor, |file| match &file.stream.lock().device {
            Device::Memory(all) => map(size, all.lock().get(offset..).unwrap_or_default()),
            _ => Err(ENODEV),
        }),
    })
}
aliases!(mmap => mmap64);

/// It takes only whole mappings.
#[unsafe(no_mangle)]
unsafe extern "C" fn munmap(start: usize, size: usize) -> c_int {
    let mut mappings = MAPPINGS.lock();
    errno::status(pages(size).and_then(|layout| {
        if mappings.get(&start) != Some(&layout) {
            return Err(EINVAL);
        }
        mappings.remove(&start);
        dealloc(start as *mut u8, layout);
        Ok(())
    }))
}
