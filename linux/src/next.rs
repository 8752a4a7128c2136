//! glibc's versions of the functions that this crate replaces.
//!
//! The program defines them under their own names, where libgcc uses the linker's `--wrap`. So they
//! also catch the calls of shared libraries, such as that of `std::thread`.

use core::ffi::{CStr, c_void};
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use crate::sys;

pub struct Next {
    name: &'static CStr,
    address: AtomicPtr<c_void>,
}

pub static PTHREAD_CREATE: Next = Next::new(c"pthread_create");
pub static SIGACTION: Next = Next::new(c"sigaction");
pub static SIGLONGJMP: Next = Next::new(c"siglongjmp");

/// Looks up those that a handler may call, since `dlsym` is not safe there.
pub fn resolve() {
    SIGACTION.address();
    SIGLONGJMP.address();
}

impl Next {
    const fn new(name: &'static CStr) -> Self {
        let address = AtomicPtr::new(core::ptr::null_mut());
        Self { name, address }
    }

    fn address(&self) -> *mut c_void {
        let mut address = self.address.load(Relaxed);
        if address.is_null() {
            // SAFETY: the name is a C string.
            address = unsafe { libc::dlsym(libc::RTLD_NEXT, self.name.as_ptr()) };
            if address.is_null() {
                sys::die(format_args!("the C library has no {:?}", self.name));
            }
            self.address.store(address, Relaxed);
        }
        address
    }

    /// # Safety
    ///
    /// `F` is the type of a pointer to this function.
    pub unsafe fn get<F: Copy>(&self) -> F {
        // SAFETY: the caller's promise.
        unsafe { core::mem::transmute_copy(&self.address()) }
    }
}
