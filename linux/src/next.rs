//! Replaces functions of glibc, and finds the originals.
//!
//! A dynamic program defines them under their own names, where libgcc uses the linker's `--wrap`. So
//! they also catch the calls of shared libraries, such as that of `std::thread`. A static program
//! cannot hold two functions of one name, but there `--wrap` reaches every caller.

use core::ffi::{c_int, c_void};
#[cfg(not(feature = "static"))]
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use libc::{pthread_attr_t, pthread_t, ucontext_t};

use crate::threads::Routine;

#[cfg(not(feature = "static"))]
macro_rules! prefix {
    () => {
        ""
    };
}
#[cfg(feature = "static")]
macro_rules! prefix {
    () => {
        "__wrap_"
    };
}
pub(crate) use prefix;

/// Defines glibc's functions of these names as the given assembly. They are weak, so a program may
/// have its own. `stacklet cc` lists the same names for `--wrap`.
macro_rules! replace {
    ($names:literal: $($code:literal),+; $($operands:tt)*) => {
        core::arch::global_asm!(
            concat!(r#".pushsection ".text.stacklet."#, $names, r#"", "ax", @progbits"#),
            concat!(".irp name, ", $names),
            concat!(".weak ", $crate::next::prefix!(), r"\name"),
            concat!(".type ", $crate::next::prefix!(), r"\name, @function"),
            concat!($crate::next::prefix!(), r"\name:"),
            ".endr",
            ".cfi_startproc",
            $($code,)+
            ".cfi_endproc",
            ".popsection",
            $($operands)*
        );
    };
}
pub(crate) use replace;

macro_rules! originals {
    ($($name:ident: fn($($argument:ty),*) -> $result:ty;)*) => {
        $(
            pub fn $name() -> unsafe extern "C" fn($($argument),*) -> $result {
                #[cfg(feature = "static")]
                let address = {
                    unsafe extern "C" {
                        #[link_name = concat!("__real_", stringify!($name))]
                        fn original();
                    }
                    original as *mut c_void
                };
                #[cfg(not(feature = "static"))]
                let address = {
                    static ADDRESS: AtomicPtr<c_void> = AtomicPtr::new(core::ptr::null_mut());
                    look_up(concat!(stringify!($name), "\0"), &ADDRESS)
                };
                // SAFETY: this is the function's type.
                unsafe { core::mem::transmute::<*mut c_void, unsafe extern "C" fn($($argument),*) -> $result>(address) }
            }
        )*

        /// Looks them all up. A handler may call them, and `dlsym` is not safe there.
        pub fn resolve() {
            $($name();)*
        }
    };
}

originals! {
    pthread_create: fn(*mut pthread_t, *const pthread_attr_t, Routine, *mut c_void) -> c_int;
    setcontext: fn(*const ucontext_t) -> c_int;
    sigaction: fn(c_int, Option<&libc::sigaction>, *mut libc::sigaction) -> c_int;
    siglongjmp: fn(*const c_void, c_int) -> !;
    swapcontext: fn(*mut ucontext_t, *const ucontext_t) -> c_int;
}

#[cfg(not(feature = "static"))]
fn look_up(name: &str, known: &AtomicPtr<c_void>) -> *mut c_void {
    let mut address = known.load(Relaxed);
    if address.is_null() {
        // SAFETY: the name ends in a zero byte.
        address = unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr().cast()) };
        assert!(!address.is_null(), "the C library has no {name}");
        known.store(address, Relaxed);
    }
    address
}
