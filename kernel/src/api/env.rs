//! What the program was started with.

use core::ffi::CStr;

use crate::machine::options;
use crate::records::cpu;

/// The program's name and arguments, byte for byte. There are none without the `stacklet` command.
pub fn raw_args() -> impl Iterator<Item = &'static CStr> + Clone {
    options::arguments()
}

/// The program's name and arguments.
///
/// # Panics
///
/// At one that is not UTF-8. Use [`raw_args`] for those.
pub fn args() -> impl Iterator<Item = &'static str> + Clone {
    raw_args().map(|argument| argument.to_str().expect("an argument is not UTF-8"))
}

/// How many CPUs run threads.
pub fn cpu_count() -> usize {
    cpu::all().len()
}

/// The number of the CPU that the caller is on, or was on a moment ago.
pub fn current_cpu() -> usize {
    cpu::current().index()
}

/// Whether this is a `--stress` run, in which every checked call splits.
pub fn is_stressed() -> bool {
    options::is_stressed()
}
