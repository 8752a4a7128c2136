//! What any kernel has already: a console, a way to stop, and the functions that compilers call.

use core::arch::{asm, global_asm};
use core::fmt::{self, Write};

const SERIAL_PORT: u16 = 0x3f8;
const QEMU_EXIT_PORT: u16 = 0xf4;

fn send(port: u16, bytes: &[u8]) {
    for &byte in bytes {
        // SAFETY: neither port touches memory.
        unsafe { asm!("out dx, al", in("dx") port, in("al") byte, options(nomem, nostack)) };
    }
}

pub struct Console;

impl Write for Console {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        send(SERIAL_PORT, text.as_bytes());
        Ok(())
    }
}

macro_rules! say {
    ($($words:tt)*) => {{
        use core::fmt::Write;
        let _ = writeln!($crate::machine::Console, $($words)*);
    }};
}
pub(crate) use say;

/// Tells `stacklet run` that the firmware's output has ended, and ours begins.
pub fn greet() {
    send(SERIAL_PORT, b"\xffstacklet\n");
}

/// Gives `stacklet run` the exit status, and ends QEMU.
pub fn exit(status: u8) -> ! {
    send(SERIAL_PORT, b"\xffr");
    say!("exit {status}");
    loop {
        send(QEMU_EXIT_PORT, &[0]);
    }
}

global_asm!(
    stacklet::asm_macros!(),
    "stacklet_function memcpy",
    "mov rax, rdi; mov rcx, rdx; rep movsb; ret",
    "stacklet_end memcpy",
    "stacklet_function memset",
    "mov eax, esi; mov rcx, rdx; mov rdx, rdi; rep stosb; mov rax, rdx; ret",
    "stacklet_end memset",
    // The precompiled `core` names this, but nothing unwinds.
    "stacklet_function rust_eh_personality",
    "ud2",
    "stacklet_end rust_eh_personality",
);
