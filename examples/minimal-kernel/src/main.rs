//! The least that a kernel needs for split stacks: one CPU, no interrupts, one thread at a time.
//!
//! It uses `runtime/` and nothing from `kernel/`. `docs/porting.md` lists the steps, at its end.
#![no_std]
#![no_main]

mod machine;
mod stacks;

use core::hint::black_box;

use bootloader_api::{BootInfo, info::MemoryRegionKind};
use stacklet::{Settings, Usage};

use machine::say;

bootloader_api::entry_point!(start, config = &stacklet_boot::CONFIG);

fn start(boot: &'static mut BootInfo) -> ! {
    machine::greet();
    let ram = boot.memory_regions.iter();
    let ram = ram.filter(|region| region.kind == MemoryRegionKind::Usable);
    let ram = ram.max_by_key(|region| region.end - region.start).unwrap();
    let memory = (stacklet_boot::PHYSICAL_MEMORY + ram.start) as *mut u8;
    // SAFETY: the loader has mapped this memory, and nothing else uses it.
    unsafe { stacks::init(memory, (ram.end - ram.start) as usize) };

    stacks::run_thread(&Settings::DEFAULT, deep);
    let counts = stacklet::statistics();
    let (allocated, live) = (counts.segments_allocated, counts.segments_live);
    say!("thread ended: {allocated} segments allocated, {live} live");

    let mut modest = Settings::DEFAULT;
    modest.budget = 64 << 10;
    stacks::run_thread(&modest, deep);
    panic!("the budget did not stop the second thread");
}

extern "C" fn deep() {
    let usage = descend(100_000);
    let (bytes, segments) = (usage.depth, usage.segments);
    say!("100000 calls deep: {bytes} bytes in {segments} segments");
}

fn descend(levels: u32) -> Usage {
    match levels {
        0 => stacklet::usage(),
        _ => black_box(descend(levels - 1)),
    }
}

#[panic_handler]
fn panic(info: &core::panic::PanicInfo<'_>) -> ! {
    say!("{info}");
    machine::exit(134)
}
