//! Environment variables. A program starts with those that the command hands over.

use crate::errno::{self, EINVAL, ENOMEM};
use crate::lock::Lock;
use crate::malloc::malloc;
use crate::string::{bytes, copy_terminated};
use alloc::vec::Vec;
use core::ffi::{c_char, c_int};
use core::ptr;
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};

type Entry = *mut c_char;

static NONE: AtomicPtr<c_char> = AtomicPtr::new(ptr::null_mut());

/// Programs may read it, and assign to it.
#[unsafe(export_name = "environ")]
pub static ENVIRON: AtomicPtr<Entry> = AtomicPtr::new(NONE.as_ptr());

/// The list that we last put in `ENVIRON`.
static OWNED: Lock<Vec<AtomicPtr<c_char>>> = Lock::new(Vec::new());

/// Runs before any constructor of the program.
#[used]
#[unsafe(link_section = ".preinit_array")]
static LOAD: extern "C" fn() = {
    extern "C" fn load() {
        let Some(file) = stacklet_kernel::for_libc::host_file("opt/stacklet/environment") else {
            return;
        };
        let entries = file.leak().split_inclusive_mut(|&byte| byte == 0);
        let entries = entries.map(|entry| entry.as_mut_ptr().cast());
        let list: Vec<Entry> = entries.chain([ptr::null_mut()]).collect();
        ENVIRON.store(list.leak().as_mut_ptr(), Relaxed);
    }
    load
};

unsafe fn entries() -> impl Iterator<Item = Entry> {
    let list = ENVIRON.load(Relaxed);
    (0..).map_while(move |index| {
        Some(*list.as_ref().map(|_| list.add(index))?).filter(|entry| !entry.is_null())
    })
}

unsafe fn value_in(entry: Entry, name: &[u8]) -> Option<*mut c_char> {
    bytes(entry)
        .strip_prefix(name)?
        .starts_with(b"=")
        .then(|| entry.add(name.len() + 1))
}

/// Replaces or removes a variable. Old entries are never freed: `getenv` may have handed them out.
unsafe fn update(name: &[u8], entry: Option<Entry>) -> c_int {
    let mut owned = OWNED.lock();
    let mut list = Vec::new();
    if list.try_reserve_exact(entries().count() + 2).is_err() {
        return errno::fail(ENOMEM, -1);
    }
    let others = entries().filter(|&other| value_in(other, name).is_none());
    list.extend(
        others
            .chain(entry)
            .chain([ptr::null_mut()])
            .map(AtomicPtr::new),
    );
    ENVIRON.store(list.as_mut_ptr().cast(), Relaxed);
    drop(core::mem::replace(&mut *owned, list));
    0
}

unsafe fn valid_name<'a>(name: *const c_char) -> Option<&'a [u8]> {
    (!name.is_null())
        .then(|| bytes(name))
        .filter(|name| !name.is_empty() && !name.contains(&b'='))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn getenv(name: *const c_char) -> *mut c_char {
    let _changes_wait = OWNED.lock();
    entries()
        .find_map(|entry| value_in(entry, bytes(name)))
        .unwrap_or_default()
}
aliases!(secure_getenv => getenv);

#[unsafe(no_mangle)]
unsafe extern "C" fn setenv(name: *const c_char, value: *const c_char, overwrite: c_int) -> c_int {
    if overwrite == 0 && valid_name(name).is_some() && !getenv(name).is_null() {
        return 0;
    }
    let Some(name) = valid_name(name) else {
        return errno::fail(EINVAL, -1);
    };
    let entry: Entry = malloc(name.len() + bytes(value).len() + 2).cast();
    if entry.is_null() {
        return -1;
    }
    [name, b"=", bytes(value)]
        .iter()
        .fold(entry, |end, part| copy_terminated(end, part));
    update(name, Some(entry))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn unsetenv(name: *const c_char) -> c_int {
    valid_name(name).map_or_else(|| errno::fail(EINVAL, -1), |name| update(name, None))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn putenv(entry: Entry) -> c_int {
    let text = bytes(entry);
    match text.iter().position(|&byte| byte == b'=') {
        Some(length) => update(&text[..length], Some(entry)),
        None => update(text, None),
    }
}
