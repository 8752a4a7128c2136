//! From the boot entry to the main thread.

use alloc::string::String;

use bootloader_api::BootInfo;

use crate::arch::{apic, smp, system, tables};
use crate::host::{console, options};
use crate::thread::Builder;
use crate::{constructors, cpu, debug, fatal, memory, process, sched, time};

bootloader_api::entry_point!(start, config = &stacklet_boot::CONFIG);

unsafe extern "C" {
    /// Defined by [`main!`](crate::main).
    safe fn __stacklet_main() -> i32;
}

fn start(boot_info: &'static mut BootInfo) -> ! {
    cpu::enter_boot_cpu();
    console::init();
    memory::init(&boot_info.memory_regions);
    options::load();
    time::init();
    sched::preempt::init();

    cpu::prepare(options::cpu_count());
    tables::init();
    join_in();
    smp::start_others();

    if let Err(error) = Builder::new().name(String::from("main")).spawn(run_program) {
        fatal::refuse(format_args!("cannot start the main thread: {error}"));
    }
    debug::init();
    cpu::leave_boot_stack();
    system::leave(sched::next)
}

/// Makes the calling CPU ready for interrupts.
pub(crate) fn join_in() {
    tables::load();
    apic::init();
}

fn run_program() {
    constructors::run();
    process::exit(__stacklet_main());
}
