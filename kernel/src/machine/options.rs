//! The options of this run. This file only reads them: `start.rs` puts them into effect.
//!
//! The command sends strings that each end in a zero byte: options as `name=number`, then `--`,
//! then the program's arguments.

use core::cell::UnsafeCell;
use core::ffi::CStr;

struct Options {
    file: &'static [u8],
    boot_time: u64,
    stress: bool,
}

struct Loaded(UnsafeCell<Options>);

// SAFETY: only `load` writes it, before there is another CPU or a thread.
unsafe impl Sync for Loaded {}

static OPTIONS: Loaded = Loaded(UnsafeCell::new(Options {
    file: &[],
    boot_time: 0,
    stress: false,
}));

/// Takes what the command has sent. For boot only.
pub(crate) fn load(file: &'static [u8]) {
    let options = OPTIONS.0.get();
    // SAFETY: see `Loaded`. `number` holds no reference once it has returned.
    unsafe {
        (*options).file = file;
        (*options).boot_time = number("boot-time").unwrap_or(0) as u64;
        (*options).stress = number("stress").is_some_and(|value| value != 0);
    }
}

fn get() -> &'static Options {
    // SAFETY: see `Loaded`.
    unsafe { &*OPTIONS.0.get() }
}

fn strings() -> impl Iterator<Item = &'static CStr> + Clone {
    let strings = get().file.split_inclusive(|&byte| byte == 0);
    strings.filter_map(|string| CStr::from_bytes_with_nul(string).ok())
}

/// The value of an option, if it was given. One that nobody asks for is ignored, so a newer command
/// can run this kernel.
pub(crate) fn number(name: &str) -> Option<usize> {
    let mut options = strings().take_while(|&string| string != c"--");
    options.find_map(|option| {
        let digits = option
            .to_str()
            .ok()?
            .strip_prefix(name)?
            .strip_prefix('=')?;
        digits.parse().ok()
    })
}

pub(crate) fn arguments() -> impl Iterator<Item = &'static CStr> + Clone {
    strings().skip_while(|&string| string != c"--").skip(1)
}

/// Nanoseconds from 1970 to boot.
pub(crate) fn boot_time() -> u64 {
    get().boot_time
}

pub(crate) fn is_stressed() -> bool {
    get().stress
}
