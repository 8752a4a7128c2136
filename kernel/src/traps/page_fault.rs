//! A page fault on a guarded segment is how that segment gets its pages, or finds its end.

use stacklet::{Cause, Site};
use x86_64::registers::control::Cr2;
use x86_64::structures::idt::PageFaultErrorCode;

use super::fatal::{self, PAGE_FAULT};
use crate::machine::registers::Interrupted;
use crate::memory::{self, PAGE, guarded, regions};
use crate::records::task::Task;
use crate::records::{cpu, system};
use crate::stacks::platform::Kernel;

/// Entered from `interrupt.s` for any fault. `task` is what the `%fs` base was. If this returns, the
/// instruction is tried again.
pub(super) extern "C" fn on_fault(saved: &Interrupted, task: *const Task) {
    let code = PageFaultErrorCode::from_bits_truncate(saved.error_code as u64);
    let is_absent =
        saved.vector == PAGE_FAULT && !code.contains(PageFaultErrorCode::PROTECTION_VIOLATION);
    if !(is_absent && serve(saved, task, Cr2::read_raw() as usize)) {
        fatal::on_fault(saved, task);
    }
}

fn serve(saved: &Interrupted, task: *const Task, address: usize) -> bool {
    let (cpu, is_ours) = (cpu::current(), guarded::holds(address..address));
    if task == cpu.system.task.get() && task != cpu.fault.task.get() {
        // The kernel has touched a thread's buffer. It may hold a lock, so it cannot stop the world.
        let page = || regions::without_headroom(|| memory::try_allocate(PAGE));
        return is_ours && guarded::touch(address, page).is_some();
    }
    let is_thread = cpu.current.get().is_some_and(|it| core::ptr::eq(it, task));
    if !is_thread && task != cpu.handler.task.get() {
        return false;
    }
    // A site holds a return address, and a backtrace shows the instruction before that.
    let mut site = Site::default();
    (site.pc, site.sp, site.fp) = (saved.rip + 1, saved.rsp, saved.rbp());
    // SAFETY: it is this CPU's thread or its handler task, and waits in this fault.
    system::call(|| unsafe {
        let stack = &(*task).tcb.stack;
        stack.touch::<Kernel>(address, site);
        let page = || memory::allocate_for_stack(PAGE, || stack.extent(site.sp).0);
        // If memory is short, other CPUs may stop the world first. One that patches code must know
        // that this thread stands at an instruction, and is not in a call.
        cpu.is_faulting.set(is_thread);
        let has_no_page = is_ours && guarded::touch(address, page).is_none();
        cpu.is_faulting.set(false);
        if has_no_page {
            stack.overflow::<Kernel>(Cause::NoMemory, PAGE.size(), site);
        }
        is_ours
    })
}
