//! Entry points that stable Rust cannot write as plain functions: variadic ones, and second names.

/// The System V `va_list`. C passes it by reference.
#[repr(C)]
#[derive(Clone)]
pub struct VaList {
    next_integer: u32,
    next_vector: u32,
    stack: *const u8,
    registers: *const u8,
}

/// Where the six integer registers end in a `va_list`'s save area.
pub const INTEGERS_END: u32 = 6 * 8;
/// Where the eight vector registers end, which follow them.
const VECTORS_END: u32 = INTEGERS_END + 8 * 16;

/// Each method needs the next argument to be of its kind.
impl VaList {
    /// An integer or a pointer. The bits above a narrower type are garbage.
    pub unsafe fn word(&mut self) -> u64 {
        if self.next_integer >= INTEGERS_END {
            return self.pop();
        }
        let slot = self.registers.add(self.next_integer as usize);
        self.next_integer += 8;
        slot.cast::<u64>().read()
    }

    pub unsafe fn double(&mut self) -> f64 {
        if self.next_vector >= VECTORS_END {
            return self.pop();
        }
        let slot = self.registers.add(self.next_vector as usize);
        self.next_vector += 16;
        slot.cast::<f64>().read()
    }

    /// The 80 bits of a `long double`.
    pub unsafe fn long_double(&mut self) -> u128 {
        self.pop::<u128>() & ((1 << 80) - 1)
    }

    unsafe fn pop<T>(&mut self) -> T {
        let slot = self
            .stack
            .map_addr(|at| at.next_multiple_of(align_of::<T>()));
        self.stack = slot.add(size_of::<T>());
        slot.cast::<T>().read()
    }
}

/// Where `variadic!` puts things in its frame, which starts with the `va_list`.
pub mod frame {
    use super::{VECTORS_END, VaList};
    use core::mem::offset_of;

    pub const NEXT_INTEGER: usize = offset_of!(VaList, next_integer);
    pub const NEXT_VECTOR: usize = offset_of!(VaList, next_vector);
    pub const STACK: usize = offset_of!(VaList, stack);
    pub const REGISTERS: usize = offset_of!(VaList, registers);
    pub const SAVE_AREA: usize = size_of::<VaList>().next_multiple_of(16);
    /// With the return address, a multiple of 16.
    pub const SIZE: usize = SAVE_AREA + VECTORS_END as usize + 8;
}

/// Defines a function in assembly. It is weak, as the link makes all the library's functions, so
/// that a program may bring its own. A naked function could not be.
macro_rules! replaceable {
    ($name:ident; $($line:expr),+; $($operands:tt)*) => {
        core::arch::global_asm!(
            concat!(".pushsection .text.", stringify!($name), r#", "ax", @progbits"#),
            concat!(".weak ", stringify!($name)),
            concat!(".type ", stringify!($name), ", @function"),
            concat!(stringify!($name), ": .cfi_startproc"),
            $($line,)+
            ".cfi_endproc",
            concat!(".size ", stringify!($name), ", . - ", stringify!($name)),
            ".popsection",
            $($operands)*
        );
    };
}

/// `variadic!(printf(1) => vprintf)` defines `printf`, which takes one named argument and passes it
/// to `vprintf` with a `va_list` of the rest.
///
/// The frame would not fit a small reserve, so the function checks its stack as gcc's variadic
/// functions do: nothing is copied on a split, and the arguments are read from the old segment.
macro_rules! variadic {
    ($name:ident($named:tt) => $target:path) => {
        replaceable! {
            $name;
            "cmp rsp, qword ptr fs:[0x70]",
            "jb 3f",
            "lea r11, [rsp + 8]",
            "2: sub rsp, {size}",
            ".cfi_adjust_cfa_offset {size}",
            "mov [rsp + {save} + 8], rsi",
            "mov [rsp + {save} + 16], rdx",
            "mov [rsp + {save} + 24], rcx",
            "mov [rsp + {save} + 32], r8",
            "mov [rsp + {save} + 40], r9",
            ".irp n, 0, 1, 2, 3, 4, 5, 6, 7",
            r"movaps [rsp + {save} + {vectors} + 16 * \n], xmm\n",
            ".endr",
            "mov dword ptr [rsp + {next_integer}], {named} * 8",
            "mov dword ptr [rsp + {next_vector}], {vectors}",
            "mov [rsp + {stack}], r11",
            "lea rax, [rsp + {save}]",
            "mov [rsp + {registers}], rax",
            concat!("mov ", variadic!(@register_after $named), ", rsp"),
            "call {target}",
            "add rsp, {size}",
            ".cfi_adjust_cfa_offset -{size}",
            "ret",
            "3: mov r10d, {size} + 8",
            "mov r11d, 0",
            "call __morestack",
            "ret",
            "lea r11, [rbp + 24]",
            "jmp 2b";
            named = const $named,
            size = const $crate::entry::frame::SIZE,
            save = const $crate::entry::frame::SAVE_AREA,
            vectors = const $crate::entry::INTEGERS_END,
            next_integer = const $crate::entry::frame::NEXT_INTEGER,
            next_vector = const $crate::entry::frame::NEXT_VECTOR,
            stack = const $crate::entry::frame::STACK,
            registers = const $crate::entry::frame::REGISTERS,
            target = sym $target,
        }
    };
    (@register_after 1) => {
        "rsi"
    };
    (@register_after 2) => {
        "rdx"
    };
    (@register_after 3) => {
        "rcx"
    };
    (@register_after 4) => {
        "r8"
    };
    (@register_after 5) => {
        "r9"
    };
}

/// `aliases!(getc, getc_unlocked => fgetc)` defines functions that jump to another. They may take
/// more arguments than it does.
macro_rules! aliases {
    ($($name:ident),+ => $target:path) => {$(
        replaceable!($name; "jmp {}"; sym $target);
    )+};
}
