//! `qsort` and `bsearch`.
//!
//! The sort is stable, which programs written against glibc's merge sort tend to assume. It is not
//! `slice::sort`, which may panic on the inconsistent comparisons that C programs get away with.

use alloc::vec::Vec;
use core::ffi::{c_int, c_void};
use core::ptr;

type Compare = unsafe extern "C" fn(*const u8, *const u8) -> c_int;
type CompareWith = unsafe extern "C" fn(*const u8, *const u8, *mut c_void) -> c_int;

/// Every index given to its methods must lie in the array.
struct Array<'a> {
    base: *mut u8,
    size: usize,
    compare: &'a dyn Fn(*const u8, *const u8) -> c_int,
}

impl Array<'_> {
    unsafe fn at(&self, index: usize) -> *mut u8 {
        self.base.add(index * self.size)
    }

    unsafe fn is_greater(&self, a: usize, b: usize) -> bool {
        (self.compare)(self.at(a), self.at(b)) > 0
    }

    unsafe fn sort(&self, count: usize) {
        if count < 2 {
            return;
        }
        let mut scratch = Vec::new();
        match scratch.try_reserve_exact(count * self.size) {
            Ok(()) => self.merge_sort(0, count, scratch.as_mut_ptr()),
            Err(_) => self.heap_sort(count),
        }
    }

    /// Compares elements only where they lie in the array, as C requires.
    unsafe fn merge_sort(&self, start: usize, end: usize, scratch: *mut u8) {
        if end - start < 2 {
            return;
        }
        let middle = start.midpoint(end);
        self.merge_sort(start, middle, scratch);
        self.merge_sort(middle, end, scratch);
        let (mut left, mut right, mut merged) = (start, middle, 0);
        while left < middle {
            let from_right = right < end && self.is_greater(left, right);
            let next = if from_right { &mut right } else { &mut left };
            ptr::copy_nonoverlapping(self.at(*next), scratch.add(merged), self.size);
            *next += 1;
            merged += self.size;
        }
        // What remains of the right half is in place already.
        ptr::copy_nonoverlapping(scratch, self.at(start), merged);
    }

    /// Needs no memory, and is not stable.
    unsafe fn heap_sort(&self, count: usize) {
        for root in (0..count / 2).rev() {
            self.sift_down(root, count);
        }
        for last in (1..count).rev() {
            ptr::swap_nonoverlapping(self.base, self.at(last), self.size);
            self.sift_down(0, last);
        }
    }

    unsafe fn sift_down(&self, mut parent: usize, end: usize) {
        loop {
            let mut child = 2 * parent + 1;
            if child + 1 < end && self.is_greater(child + 1, child) {
                child += 1;
            }
            if child >= end || !self.is_greater(child, parent) {
                return;
            }
            ptr::swap_nonoverlapping(self.at(parent), self.at(child), self.size);
            parent = child;
        }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn qsort(base: *mut u8, count: usize, size: usize, compare: Compare) {
    Array {
        base,
        size,
        compare: &|a, b| compare(a, b),
    }
    .sort(count);
}

#[unsafe(no_mangle)]
unsafe extern "C" fn qsort_r(
    base: *mut u8,
    count: usize,
    size: usize,
    compare: CompareWith,
    context: *mut c_void,
) {
    Array {
        base,
        size,
        compare: &|a, b| compare(a, b, context),
    }
    .sort(count);
}

#[unsafe(no_mangle)]
unsafe extern "C" fn bsearch(
    key: *const u8,
    base: *const u8,
    count: usize,
    size: usize,
    compare: Compare,
) -> *const u8 {
    let (mut start, mut end) = (0, count);
    while start < end {
        let middle = start.midpoint(end);
        let element = base.add(middle * size);
        match compare(key, element) {
            ..0 => end = middle,
            0 => return element,
            1.. => start = middle + 1,
        }
    }
    ptr::null()
}
