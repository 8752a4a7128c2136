//! Cases that end the whole program. They run on the main thread.

use core::arch::asm;
use core::hint::black_box;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use stacklet_kernel::sync::{Mutex, mpsc};
use stacklet_kernel::thread::{self, Builder};
use stacklet_kernel::{env, interrupt, io, println, process};

use crate::support::{descend, fail_quietly, number_argument, recurse_for_ever};

crate::cases!(
    exit,
    main_panics,
    main_overflows,
    abort,
    null_pointer,
    write_to_text,
    run_the_heap,
    triple_fault,
    hang,
    deadlock,
    deadlock_after_a_handler_fails,
    deadlock_after_a_handler_leaves,
    echo,
    arguments,
);

/// From deep in one thread, while another is parked deep.
fn exit() {
    static HELD: Mutex<()> = Mutex::new(());
    let _guard = HELD.lock();
    thread::spawn(|| descend(1000, &mut || drop(HELD.lock())));
    thread::sleep(core::time::Duration::from_millis(20));
    // If the optimiser saw that nothing returns, it would make a loop of the recursion.
    let exit = black_box::<fn(i32)>(|status| process::exit(status));
    descend(1000, &mut || exit(number_argument(2) as i32));
}

fn main_panics() {
    println!("before");
    descend(1000, &mut || panic!("on purpose"));
}

fn main_overflows() {
    recurse_for_ever();
}

fn abort() {
    process::abort();
}

fn null_pointer() {
    // SAFETY: it faults, which is the point.
    unsafe { asm!("mov rax, [{}]", in(reg) 8usize, out("rax") _) };
}

fn write_to_text() {
    // SAFETY: as above.
    unsafe { (black_box(abort as fn()) as *mut u8).write_volatile(0) };
}

fn run_the_heap() {
    const RET: u8 = 0xc3;
    let code = alloc::vec![RET];
    // SAFETY: as above.
    unsafe { asm!("call {}", in(reg) code.as_ptr(), clobber_abi("C")) };
}

fn triple_fault() {
    println!("before");
    let empty_table = [0u16; 5];
    // SAFETY: with no IDT, the fault resets the machine, which is the point.
    unsafe { asm!("lidt [{}]", "ud2", in(reg) &empty_table, options(noreturn)) }
}

fn hang() {
    println!("spinning");
    loop {
        core::hint::spin_loop();
    }
}

fn deadlock() {
    static HELD: Mutex<()> = Mutex::new(());
    let _guard = HELD.lock();
    let (_sender, receiver) = mpsc::channel::<()>();
    Builder::new()
        .name("listener")
        .spawn(move || receiver.recv())
        .unwrap();
    let locker = Builder::new().name("locker").spawn(|| drop(HELD.lock()));
    locker.unwrap().join().unwrap();
}

fn wait_under(handler: fn(&interrupt::Tick)) {
    let (_sender, receiver) = mpsc::channel::<()>();
    interrupt::set_handler(Some(handler));
    receiver.recv().unwrap();
}

/// Whether the main thread has had time to block.
fn is_late() -> bool {
    static TICKS: AtomicUsize = AtomicUsize::new(0);
    TICKS.fetch_add(1, Relaxed) >= 50
}

fn deadlock_after_a_handler_fails() {
    wait_under(|_| _ = is_late().then(fail_quietly));
}

fn deadlock_after_a_handler_leaves() {
    wait_under(|_| _ = is_late().then(|| interrupt::set_handler(None)));
}

fn echo() {
    io::write_stderr(b"not output\n");
    io::write_stdout(&io::read_stdin_to_end());
}

fn arguments() {
    for argument in env::raw_args().skip(2) {
        io::write_stdout(argument.to_bytes_with_nul());
    }
}
