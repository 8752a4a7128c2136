//! Looking into stacks and changing code: backtraces, LLVM's stack maps, and patch points.
//!
//! ```ignore
//! debug::walk(debug::print_walk);
//!
//! debug::stop_world(|world| {
//!     for frame in world.walk(worker.thread()).unwrap() {
//!         for values in frame.values() {
//!             println!("{:?} has {:?}", values.point(), values.read(0));
//!         }
//!     }
//! });
//! ```

mod backtrace;
mod gdb;
mod mapped;
mod patch;
mod registers;
mod timeout;
mod world;

pub use backtrace::print_walk;
pub use patch::{patch, points};
pub use registers::walk;
pub use stacklet::walk::{End, Frame, Walk};
pub use stacklet::{patchpoint, stackmap};
pub use world::{World, stop_world};

pub(crate) use backtrace::{
    print_backtrace, print_backtrace_here, print_fault_backtrace, print_last_backtrace,
    print_last_backtrace_here,
};
pub(crate) use gdb::init;
pub(crate) use timeout::{note_halt, time_is_up};

use stacklet::Stack;
use stacklet::walk::{Registers, UnwindTable};

fn table() -> UnwindTable {
    unsafe extern "C" {
        safe static __stacklet_unwind_start: u8;
    }
    // SAFETY: the linker script puts the symbol at the start of the section.
    unsafe { UnwindTable::new(&raw const __stacklet_unwind_start) }
}

/// # Safety
///
/// As for [`Walk::new`].
unsafe fn walk_from(stack: &Stack, registers: Registers) -> Walk<'_> {
    // SAFETY: the caller's promise.
    unsafe { Walk::new(table(), stack, registers, mapped::is_mapped) }
}
