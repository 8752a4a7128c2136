//! A frame with alloca blocks is diverted: its slot holds `__stacklet_release_blocks`, and the real
//! return address is in a block. The system's unwinder cannot find that, so `backtrace()`, gdb and
//! profilers would stop there.
//!
//! So each distinct return address gets a *detour* to put in the slot instead: a jump to
//! `__stacklet_release_blocks`, whose unwind information leads to an entry of [`RETURN_ADDRESSES`].
//! A program has only so many calls, so entries are never given back, and need no lock.

use core::arch::global_asm;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::stack;
use crate::asm::release_blocks_address;

const DETOURS: usize = 1024;
const DETOUR_BYTES: usize = 16;

static RETURN_ADDRESSES: [AtomicUsize; DETOURS] = [const { AtomicUsize::new(0) }; DETOURS];

global_asm!(
    crate::asm_macros!(),
    "stacklet_function __stacklet_detours",
    // As in `__stacklet_release_blocks`, this frame claims 8 bytes and starts with a nop.
    ".cfi_def_cfa rsp, 8",
    ".cfi_val_offset rsp, -8",
    // The return address is kept at p + *p, where p = rip + 7.
    ".cfi_escape 0x10, 16, 5, 0x80, 7, 0x12, 0x06, 0x22",
    ".set .Lentry, 0",
    ".rept {detours}",
    "nop",
    "jmp __stacklet_release_blocks",
    ".balign 8",
    ".quad {entries} + .Lentry - .",
    ".set .Lentry, .Lentry + 8",
    ".endr",
    "stacklet_end __stacklet_detours",
    detours = const DETOURS,
    entries = sym RETURN_ADDRESSES,
);

fn detour(index: usize) -> usize {
    unsafe extern "C" {
        safe static __stacklet_detours: u8;
    }
    &raw const __stacklet_detours as usize + index * DETOUR_BYTES + 1
}

/// The detour for a return address, or `None` if all are taken.
fn detour_for(address: usize) -> Option<usize> {
    let mut indices = (0..DETOURS).map(|step| (address + step) % DETOURS);
    let index = indices.find(|&index| {
        let taken = RETURN_ADDRESSES[index].compare_exchange(0, address, Relaxed, Relaxed);
        taken.is_ok() || taken == Err(address)
    });
    index.map(detour)
}

/// Runs `allocate`, which diverts the frame with this `slot`, and leaves a detour in the slot.
///
/// # Safety
///
/// `slot` is where a live frame of the calling thread keeps its return address.
pub(super) unsafe fn keep_unwindable(slot: *mut usize, allocate: impl FnOnce()) {
    let release = release_blocks_address();
    // SAFETY: the caller's promise.
    unsafe {
        let before = slot.read();
        let is_detour = (detour(0)..detour(DETOURS)).contains(&before);
        if is_detour {
            slot.write(release);
        }
        allocate();
        if is_detour {
            slot.write(before);
        } else if before != release {
            slot.write(detour_for(before).unwrap_or(release));
        }
    }
}

/// Puts the real return address back in the `slot` of a frame that owns alloca blocks, so that an
/// unwinder can pass it. The blocks stay until [`catch_up`](super::catch_up). It is needed only
/// where the slot holds `__stacklet_release_blocks` itself, since no detour was left.
///
/// # Safety
///
/// `slot` is where a live frame of the calling thread keeps its return address.
pub unsafe fn restore_return_address(slot: usize) {
    let segment = stack().current().and_older().find(|it| it.contains(slot));
    let newest = segment.and_then(|segment| segment.blocks.get());
    let blocks = core::iter::successors(newest, |block| block.next.get());
    for block in blocks.filter(|block| block.slot == slot) {
        // SAFETY: the slot is live, and nothing holds a reference to the header.
        unsafe {
            if let Some(return_address) = block.return_address.get() {
                (slot as *mut usize).write(return_address.get());
            }
            // An alloca in one of the frame's destructors will look like the first of a new
            // call. It must not take this block for the remains of an old one.
            (*block.0.as_ptr()).slot += 1;
        }
    }
}
