//! QEMU's firmware configuration device, through which the command hands over files.

use core::arch::asm;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use spin::mutex::SpinMutex;
use x86_64::instructions::port::Port;

pub(crate) const OPTIONS: &str = "opt/stacklet/options";
const INPUT: &str = "opt/stacklet/input";

const SELECTOR_PORT: u16 = 0x510;
const DATA_PORT: u16 = 0x511;
const SIGNATURE: u16 = 0x00;
const CPU_COUNT: u16 = 0x05;
const DIRECTORY: u16 = 0x19;

/// The most input that one call reads. Interrupts are off meanwhile, and other threads wait.
pub(crate) const CHUNK: usize = 4096;

/// The device reads one item at a time, from its start. After boot that item is the input.
static INPUT_LOCK: SpinMutex<()> = SpinMutex::new(());
static INPUT_TAKEN: AtomicUsize = AtomicUsize::new(0);
static INPUT_LEFT: AtomicUsize = AtomicUsize::new(0);

fn select(key: u16) {
    // SAFETY: the port only chooses what the data port gives.
    unsafe { Port::new(SELECTOR_PORT).write(key) }
}

/// Reads on in the selected item.
pub(crate) fn read(buffer: &mut [u8]) {
    // SAFETY: it writes exactly the buffer.
    unsafe {
        asm!(
            "rep insb",
            in("dx") DATA_PORT,
            inout("rdi") buffer.as_mut_ptr() => _,
            inout("rcx") buffer.len() => _,
            options(nostack, preserves_flags),
        );
    }
}

fn read_array<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    read(&mut bytes);
    bytes
}

fn is_present() -> bool {
    select(SIGNATURE);
    read_array() == *b"QEMU"
}

/// Selects the file with this name and returns its size. After boot, use [`read_file`].
pub(crate) fn find(name: &str) -> Option<usize> {
    if !is_present() {
        return None;
    }
    select(DIRECTORY);
    for _ in 0..u32::from_be_bytes(read_array()) {
        let size = u32::from_be_bytes(read_array());
        let key = u16::from_be_bytes(read_array());
        let _reserved: [u8; 2] = read_array();
        let entry_name: [u8; 56] = read_array();
        if entry_name.split(|&byte| byte == 0).next() == Some(name.as_bytes()) {
            select(key);
            return Some(size as usize);
        }
    }
    None
}

/// For boot only.
pub(crate) fn cpu_count() -> usize {
    if !is_present() {
        return 1;
    }
    select(CPU_COUNT);
    u16::from_le_bytes(read_array()).into()
}

/// Selects the input, and returns to it from any other item.
pub(crate) fn open_input() {
    let (size, taken) = (find(INPUT).unwrap_or(0), INPUT_TAKEN.load(Relaxed));
    for _ in 0..taken {
        read_array::<1>();
    }
    INPUT_LEFT.store(size - taken, Relaxed);
}

/// Fills `buffer` from the start of the file with this name, and returns the file's size.
pub(crate) fn read_file(name: &str, buffer: &mut [u8]) -> Option<usize> {
    let _device = INPUT_LOCK.lock();
    let size = find(name).inspect(|_| read(buffer));
    open_input();
    size
}

pub(crate) fn input_left() -> usize {
    INPUT_LEFT.load(Relaxed)
}

pub(crate) fn read_input(buffer: &mut [u8]) -> usize {
    let _device = INPUT_LOCK.lock();
    let count = buffer.len().min(input_left()).min(CHUNK);
    read(&mut buffer[..count]);
    INPUT_TAKEN.fetch_add(count, Relaxed);
    INPUT_LEFT.fetch_sub(count, Relaxed);
    count
}
