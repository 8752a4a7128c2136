//! From the boot entry to the main thread. This is the one file that uses every layer.

use alloc::boxed::Box;
use alloc::vec;
use core::arch::naked_asm;
use core::mem::offset_of;
use core::sync::atomic::{AtomicPtr, Ordering::SeqCst};

use bootloader_api::BootInfo;
use stacklet::{Settings, SettingsError};

use crate::api::thread::Builder;
use crate::api::{process, stack};
use crate::machine::firmware::Firmware;
use crate::machine::tables::{self, Idt};
use crate::machine::{self, apic, clock, console, fw_cfg, host, options, smp};
use crate::memory::regions::PageTables;
use crate::records::cpu::{self, Cpu, CpuTask};
use crate::records::system;
use crate::records::task::{Kind, Task};
use crate::tools::{debug, libc, trace};
use crate::{memory, sched, traps};

bootloader_api::entry_point!(start, config = &stacklet_boot::CONFIG);

/// Room for frames on each of a CPU's three stacks.
const STACK_BYTES: usize = 32 << 10;

/// The default for threads. `stacklet build --no-checks` overwrites it in the image: those stacks
/// cannot grow, and a disk boots with no options that could say so.
#[unsafe(export_name = "__stacklet_first_segment")]
static FIRST_SEGMENT: usize = Settings::DEFAULT.first_segment;

static IDT: AtomicPtr<Idt> = AtomicPtr::new(core::ptr::null_mut());
/// The CPU that is on its way up, or null.
static STARTING: AtomicPtr<Cpu> = AtomicPtr::new(core::ptr::null_mut());

unsafe extern "C" {
    /// Defined by [`main!`](crate::main).
    safe fn __stacklet_main() -> i32;
}

fn start(boot_info: &'static mut BootInfo) -> ! {
    let cpu = cpu::get(0);
    cpu.enter();
    cpu.serve_from_here();
    console::init();
    machine::check_cpu();
    // SAFETY: the address is the loader's, and its page tables are in force until the next line.
    let firmware = unsafe { Firmware::read(boot_info.rsdp_addr.into_option()) };
    memory::init(&boot_info.memory_regions);
    load_options();
    apic::find(&mut PageTables);
    clock::init(&firmware, &mut PageTables);
    sched::preempt::init();
    for cpu in (0..firmware.cpus().len()).map(cpu::get) {
        allocate(&cpu.handler, Kind::Handler);
        allocate(&cpu.fault, Kind::System);
        // This CPU goes on using the boot stack until the end.
        if cpu.index() != 0 {
            allocate(&cpu.system, Kind::System);
        }
    }

    IDT.store(Box::leak(Box::new(traps::interrupt::table())), SeqCst);
    join_in(cpu);
    smp::prepare(&firmware, &mut PageTables).for_each(start_cpu);

    if let Err(error) = Builder::new().name("main").spawn(run_program) {
        host::refuse(format_args!("cannot start the main thread: {error}"));
    }
    debug::init();
    allocate(&cpu.system, Kind::System);
    system::leave(sched::next)
}

fn load_options() {
    let file = vec![0; fw_cfg::find(fw_cfg::OPTIONS).unwrap_or(0)].leak();
    fw_cfg::read(file);
    options::load(file);
    fw_cfg::open_input();
    if let Some(events) = options::number("trace-events") {
        trace::start(events);
    }
    if let Err(error) = apply_stack_options() {
        host::refuse(format_args!("invalid stack settings: {error}"));
    }
}

fn apply_stack_options() -> Result<(), SettingsError> {
    let mut settings = Settings::DEFAULT;
    // SAFETY: it is a static. A plain read would be folded into the value that the compiler saw.
    settings.first_segment = unsafe { (&raw const FIRST_SEGMENT).read_volatile() };
    for (name, setting) in [
        ("first-segment", &mut settings.first_segment),
        ("min-segment", &mut settings.min_segment),
        ("max-segment", &mut settings.max_segment),
        ("extra-reserve", &mut settings.extra_reserve),
        ("budget", &mut settings.budget),
    ] {
        *setting = options::number(name).unwrap_or(*setting);
    }
    settings.check_only = options::number("check-only").is_some_and(|value| value != 0);
    // SAFETY: whoever gives these options vouches for the program's unchecked code.
    unsafe {
        options::number("large-stack").map_or(Ok(()), |it| stacklet::set_large_stack(it))?;
        options::number("argument-bytes").map_or(Ok(()), |it| stacklet::set_argument_bytes(it))?;
    }
    stack::set_defaults(settings)
}

/// Gives one of a CPU's own tasks its stack.
fn allocate(own: &CpuTask, kind: Kind) {
    let mut settings = Settings::DEFAULT;
    settings.first_segment = STACK_BYTES;
    settings.check_only = kind != Kind::Handler;
    let Some((task, top)) = Task::allocate::<(), ()>(kind, &settings) else {
        host::out_of_memory();
    };
    own.task.set(task);
    own.top.set(top);
}

/// Makes the calling CPU ready for interrupts.
fn join_in(cpu: &'static Cpu) {
    // SAFETY: `start` has put a leaked table there.
    let idt = unsafe { &*IDT.load(SeqCst) };
    let stacks = [&cpu.registers, &cpu.fault_registers];
    tables::load(Box::leak(Box::default()), idt, stacks);
    apic::init(cpu.index());
    sched::timer::start_period();
}

/// Starts one more CPU under the next free number, and waits until it has joined in.
fn start_cpu(apic_id: u32) {
    let cpu = cpu::get(cpu::all().len());
    STARTING.store(core::ptr::from_ref(cpu).cast_mut(), SeqCst);
    if !smp::start(apic_id) {
        return;
    }
    while !STARTING.load(SeqCst).is_null() {
        core::hint::spin_loop();
    }
}

/// Where `machine/smp.s` sends a new CPU. It has no stack and no TCB yet, so no Rust can run.
#[unsafe(naked)]
#[unsafe(link_section = ".text.stacklet.cpu_entry")]
pub(crate) unsafe extern "C" fn cpu_entry() -> ! {
    naked_asm!(
        stacklet::asm_macros!(),
        ".cfi_startproc",
        ".cfi_undefined rip",
        "mov rdi, [rip + {starting}]",
        "stacklet_switch 0",
        "mov rsp, [rdi + {top}]",
        "call __stacklet_enable_cpu_features",
        "mov rax, [rdi + {task}]",
        "wrfsbase rax",
        "call {cpu_main}",
        "ud2",
        ".cfi_endproc",
        starting = sym STARTING,
        top = const offset_of!(Cpu, system.top),
        task = const offset_of!(Cpu, system.task),
        cpu_main = sym cpu_main,
    )
}

extern "C" fn cpu_main(cpu: &'static Cpu) -> ! {
    cpu.enter();
    join_in(cpu);
    smp::leave_trampoline();
    cpu::count_in();
    STARTING.store(core::ptr::null_mut(), SeqCst);
    system::leave(sched::next)
}

fn run_program() {
    libc::constructors::run();
    process::exit(__stacklet_main());
}
