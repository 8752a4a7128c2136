//! The registers of a thread that is not running, in the two forms that they can take.
//!
//! A thread that calls the scheduler needs only what a C call must keep: 64 bytes. One that is
//! interrupted may have any register in use: 1,024 bytes, more than all the rest of a small thread.

/// All exceptions masked, round to nearest.
pub(crate) const DEFAULT_MXCSR: u32 = 0x1f80;
const DEFAULT_X87_CONTROL: u32 = 0x37f;

/// What `__stacklet_switch` leaves on the stack of a thread that blocks or yields.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Suspended {
    mxcsr: u32,
    x87_control: u32,
    pub r15: usize,
    pub r14: usize,
    pub r13: usize,
    pub r12: usize,
    pub rbx: usize,
    pub rbp: usize,
    pub rip: usize,
}

impl Suspended {
    /// The state from which a new thread calls `entry`.
    pub fn starting(entry: extern "C" fn() -> !) -> Self {
        unsafe extern "C" {
            safe static __stacklet_thread_start: u8;
        }
        Self {
            mxcsr: DEFAULT_MXCSR,
            x87_control: DEFAULT_X87_CONTROL,
            rbx: entry as usize,
            rip: &raw const __stacklet_thread_start as usize,
            ..Self::default()
        }
    }
}

/// What an interrupt or a fault saves: everything.
#[derive(Clone)]
#[repr(C, align(64))]
pub(crate) struct Interrupted {
    /// The XSAVE area for x87, SSE and AVX, and padding.
    vector_state: [u64; 106],
    /// In the order of [`REGISTER_NAMES`].
    pub registers: [usize; 15],
    pub vector: usize,
    pub error_code: usize,
    pub rip: usize,
    cs: usize,
    pub rflags: usize,
    pub rsp: usize,
    ss: usize,
}

/// DWARF's order, without `rsp`.
pub(crate) const REGISTER_NAMES: [&str; 15] = [
    "rax", "rdx", "rcx", "rbx", "rsi", "rdi", "rbp", "r8", "r9", "r10", "r11", "r12", "r13", "r14",
    "r15",
];

impl Interrupted {
    // SAFETY: all fields are integers. XRSTOR also needs the XSAVE header to start out as zeros.
    pub const ZERO: Self = unsafe { core::mem::zeroed() };

    pub fn rbp(&self) -> usize {
        self.registers[6]
    }
}

// The CPU starts pushing at the struct's end. Padding after `ss` would shift every field.
const _: () = assert!(core::mem::offset_of!(Interrupted, ss) + 8 == size_of::<Interrupted>());
