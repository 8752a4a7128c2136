//! The `malloc` family, over the kernel's heap.
//!
//! `malloc`, `realloc` and `free` are never inlined: a program may replace them, and `strdup` or
//! `getline` must then hand out the program's kind of block.

use crate::errno::{self, EINVAL, ENOMEM};
use crate::process::die;
use crate::string::{bytes, bytes_within, copy_terminated};
use alloc::alloc::{self as heap, Layout};
use core::ffi::{c_char, c_int, c_void};
use core::ptr;

/// Lies just below each block, since Rust's allocator wants the layout back. The allocation starts
/// `align` bytes below the block.
#[repr(C)]
struct Header {
    size: usize,
    align_log2: u32,
    /// `LIVE` until the block is freed. It catches most double frees and stray pointers.
    mark: u32,
}

const LIVE: u32 = 0xa110_c8ed;
const MIN_ALIGN: usize = size_of::<Header>();
/// No machine has this much memory, and sums of such sizes cannot wrap.
const ABSURD: usize = 1 << 60;

/// Null if there is no memory.
fn try_allocate(size: usize, align: usize) -> *mut c_void {
    let align = align.max(MIN_ALIGN);
    if size >= ABSURD || align >= ABSURD {
        return ptr::null_mut();
    }
    // SAFETY: callers give powers of two. There is room for the header below the block, so the
    // layout is not empty.
    unsafe {
        let base = heap::alloc(Layout::from_size_align_unchecked(size + align, align));
        if base.is_null() {
            return ptr::null_mut();
        }
        let block = base.add(align).cast::<Header>();
        block.sub(1).write(Header {
            size,
            align_log2: align.ilog2(),
            mark: LIVE,
        });
        block.cast()
    }
}

fn allocate(size: usize, align: usize) -> *mut c_void {
    let block = try_allocate(size, align);
    if block.is_null() {
        errno::set(ENOMEM);
    }
    block
}

/// The header of a block, and the allocation that holds both.
unsafe fn allocation(block: *mut c_void) -> (*mut Header, *mut u8, Layout) {
    let header = block.cast::<Header>().wrapping_sub(1);
    if !header.is_aligned() || (*header).mark != LIVE {
        not_live(block);
    }
    let align = 1 << (*header).align_log2;
    let layout = Layout::from_size_align_unchecked((*header).size + align, align);
    (header, block.cast::<u8>().sub(align), layout)
}

/// Out of line, or `free` would need a frame for the message on every call.
#[cold]
#[inline(never)]
fn not_live(block: *mut c_void) -> ! {
    die(format_args!(
        "{block:p} is not a live block from malloc: it was freed twice, overwritten or never allocated"
    ))
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn malloc(size: usize) -> *mut c_void {
    allocate(size, MIN_ALIGN)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn calloc(count: usize, size: usize) -> *mut c_void {
    let size = count.saturating_mul(size);
    // Hidden from LLVM, which would fuse the two steps into a call to `calloc`.
    let block = core::hint::black_box(malloc(size));
    if !block.is_null() {
        block.write_bytes(0, size);
    }
    block
}

#[unsafe(no_mangle)]
#[inline(never)]
pub unsafe extern "C" fn realloc(block: *mut c_void, size: usize) -> *mut c_void {
    if block.is_null() {
        return malloc(size);
    }
    if size == 0 {
        free(block);
        return ptr::null_mut();
    }
    let old = (*allocation(block).0).size;
    if (old / 2..=old).contains(&size) {
        return block;
    }
    // The heap cannot grow a block in place. Without room to spare, a program that adds one
    // element at a time would copy them all each time.
    let ample = if size > old {
        size.max(old + old / 2)
    } else {
        size
    };
    let mut moved = try_allocate(ample, MIN_ALIGN);
    if moved.is_null() {
        moved = allocate(size, MIN_ALIGN);
    }
    if !moved.is_null() {
        ptr::copy_nonoverlapping(block, moved, old.min(size));
        free(block);
    }
    moved
}

#[unsafe(no_mangle)]
unsafe extern "C" fn reallocarray(block: *mut c_void, count: usize, size: usize) -> *mut c_void {
    realloc(block, count.saturating_mul(size))
}

#[unsafe(no_mangle)]
#[inline(never)]
pub unsafe extern "C" fn free(block: *mut c_void) {
    if !block.is_null() {
        let (header, base, layout) = allocation(block);
        // Volatile, or the store would be dropped as dead.
        (&raw mut (*header).mark).write_volatile(0);
        heap::dealloc(base, layout);
    }
}

#[unsafe(no_mangle)]
extern "C" fn aligned_alloc(align: usize, size: usize) -> *mut c_void {
    match align.checked_next_power_of_two() {
        Some(align) => allocate(size, align),
        None => errno::fail(EINVAL, ptr::null_mut()),
    }
}
aliases!(memalign => aligned_alloc);

#[unsafe(no_mangle)]
unsafe extern "C" fn posix_memalign(result: *mut *mut c_void, align: usize, size: usize) -> c_int {
    if !align.is_power_of_two() || align < size_of::<usize>() {
        return EINVAL;
    }
    let block = allocate(size, align);
    if block.is_null() {
        return ENOMEM;
    }
    *result = block;
    0
}

#[unsafe(no_mangle)]
unsafe extern "C" fn malloc_usable_size(block: *mut c_void) -> usize {
    if block.is_null() {
        0
    } else {
        (*allocation(block).0).size
    }
}

/// A terminated copy from `malloc`, or null.
unsafe fn duplicate(text: &[u8]) -> *mut c_char {
    let copy = malloc(text.len() + 1).cast::<c_char>();
    if !copy.is_null() {
        copy_terminated(copy, text);
    }
    copy
}

#[unsafe(no_mangle)]
unsafe extern "C" fn strdup(string: *const c_char) -> *mut c_char {
    duplicate(bytes(string))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn strndup(string: *const c_char, limit: usize) -> *mut c_char {
    duplicate(bytes_within(string, limit))
}

/// `struct mallinfo2`. It describes the whole heap, threads and segments included.
#[repr(C)]
#[derive(Default)]
struct Summary {
    size: usize,
    _of_glibc_bins_and_mappings: [usize; 6],
    used: usize,
    free: usize,
    _releasable: usize,
}

#[unsafe(no_mangle)]
extern "C" fn mallinfo2() -> Summary {
    let (size, used) = (stacklet_kernel::heap::size(), stacklet_kernel::heap::used());
    Summary {
        size,
        used,
        free: size.saturating_sub(used),
        ..Summary::default()
    }
}
