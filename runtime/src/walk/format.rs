//! The layout of `.stacklet.unwind`, which the link step writes and the walker reads.
//!
//! ```text
//! Header   PointEntry ...   FunctionEntry ...   Row ...   Saves ...
//! ```
//!
//! Rows and saves say what `.eh_frame` says, already evaluated, so that a step of a walk is a
//! binary search and a few loads. As in DWARF, a frame's *CFA* is its caller's stack pointer.

#![allow(missing_docs)]

use core::mem::offset_of;
use core::sync::atomic::AtomicUsize;

use crate::Stack;
use crate::blocks::Block;
use crate::segment::Segment;

// DWARF's register numbers.
pub const RBP: usize = 6;
pub const RSP: usize = 7;
pub const RIP: usize = 16;
/// Stands for all sixteen vector registers, kept 16 bytes apart.
pub const XMM0: usize = 17;
pub const COLUMNS: usize = 18;
/// `rbx`, `rbp` and `r12` to `r15`.
pub const CALLEE_SAVED: [usize; 6] = [3, RBP, 12, 13, 14, 15];

/// All zeros is an empty table.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Header {
    /// The address from which rows count.
    pub base: u64,
    /// The address of `__stacklet_release_blocks`.
    pub release_blocks: u64,
    /// The address and size of `.llvm_stackmaps`.
    pub stack_maps: [u64; 2],
    pub points: u64,
    pub rows: u64,
    pub saves: u64,
    pub functions: u64,
}

/// How to leave a frame, from `start` up to the next row.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Row {
    pub start: u32,
    pub cfa_offset: i32,
    pub cfa_register: u8,
    pub kind: RowKind,
    /// An index into the saves.
    pub saves: u16,
}

impl Row {
    /// The rule at a function's first instruction.
    pub const AT_ENTRY: Self = Self {
        start: 0,
        cfa_offset: 8,
        cfa_register: RSP as u8,
        kind: RowKind::Plain,
        saves: 0,
    };
}

#[repr(u8)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RowKind {
    /// There is no code here, or none with unwind information.
    Unknown,
    /// The CFA is register + offset.
    Plain,
    /// The CFA is in memory at register + offset, as in gcc's realigned frames.
    Indirect,
    /// As `Plain`, in `__morestack` or a relative that a walk does not show.
    Split,
    /// The frame has no caller.
    Outermost,
}

/// For each register, where the caller's value is.
pub type Saves = [Save; COLUMNS];

#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Save {
    pub kind: SaveKind,
    pub register: u8,
    pub offset: i16,
}

impl Save {
    pub const LOST: Self = Self::new(SaveKind::Lost, 0, 0);

    /// The saves at a function's first instruction.
    pub const AT_ENTRY: Saves = {
        let mut saves = [Self::LOST; COLUMNS];
        saves[RIP] = Self::new(SaveKind::AtCfa, 0, -8);
        let mut index = 0;
        while index < CALLEE_SAVED.len() {
            saves[CALLEE_SAVED[index]] = Self::in_register(CALLEE_SAVED[index]);
            index += 1;
        }
        saves
    };

    pub const fn new(kind: SaveKind, register: usize, offset: i16) -> Self {
        Self {
            kind,
            register: register as u8,
            offset,
        }
    }

    pub const fn in_register(register: usize) -> Self {
        Self::new(SaveKind::InRegister, register, 0)
    }
}

#[repr(u8)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum SaveKind {
    Lost,
    /// Still in `register`.
    InRegister,
    /// In memory at CFA + offset.
    AtCfa,
    /// In memory at `register` + offset.
    AtRegister,
}

/// A stretch of one function, with what an unwinder needs beyond its rows. Entries are sorted by
/// address. An image with no unwinder has none.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FunctionEntry {
    pub start: u64,
    pub bytes: u32,
    /// The stack arguments that calls here have pushed. A landing pad expects them to be gone.
    pub pushed: u32,
    /// Where the function starts.
    pub function: u64,
    /// The routine that decides what an exception does in this function, or 0.
    pub personality: u64,
    /// That routine's table for this function, the LSDA, or 0.
    pub language_data: u64,
}

/// One stack map record, with what its section does not say. Entries are sorted by address.
#[repr(C)]
#[derive(Debug)]
pub struct PointEntry {
    pub address: u64,
    /// The function that the point was last patched to reach through the platform's stub, or 0.
    /// It changes only along with the code.
    pub target: AtomicUsize,
    /// See `Record::position`.
    pub position: [u32; 3],
    /// The size of the patch point or the shadow.
    pub bytes: u32,
    /// How many arguments a patch point's call has.
    pub arguments: u32,
    pub kind: PointKind,
}

#[repr(u32)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum PointKind {
    /// A record that the link step did not see made: a statepoint, or one from a prebuilt object.
    Foreign,
    /// A stack map, with its shadow.
    StackMap,
    /// A patch point with C's calling convention.
    Call,
    /// An `anyregcc` patch point without a result.
    AnyRegister,
    /// An `anyregcc` patch point whose first location is its result.
    AnyRegisterWithResult,
    /// A patch point with some other calling convention.
    OtherConvention,
}

/// Fills `code` with as few no-ops as will do.
pub fn fill_with_nops(code: &mut [u8]) {
    const NOPS: [&[u8]; 8] = [
        &[0x90],
        &[0x66, 0x90],
        &[0x0f, 0x1f, 0x00],
        &[0x0f, 0x1f, 0x40, 0x00],
        &[0x0f, 0x1f, 0x44, 0x00, 0x00],
        &[0x66, 0x0f, 0x1f, 0x44, 0x00, 0x00],
        &[0x0f, 0x1f, 0x80, 0x00, 0x00, 0x00, 0x00],
        &[0x0f, 0x1f, 0x84, 0x00, 0x00, 0x00, 0x00, 0x00],
    ];
    for nop in code.chunks_mut(NOPS.len()) {
        nop.copy_from_slice(NOPS[nop.len() - 1]);
    }
}

// For debuggers, which read a stack from outside.
pub const STACK_CURRENT: usize = offset_of!(Stack, current);
pub const SEGMENT_PREV: usize = offset_of!(Segment, prev);
pub const SEGMENT_NEXT: usize = offset_of!(Segment, next);
pub const SEGMENT_BASE: usize = offset_of!(Segment, base);
pub const SEGMENT_LIMIT: usize = offset_of!(Segment, limit);
pub const SEGMENT_ENTERED_FROM: usize = offset_of!(Segment, entered_from);
pub const SEGMENT_BLOCKS: usize = offset_of!(Segment, blocks);
pub const BLOCK_NEXT: usize = offset_of!(Block, next);
pub const BLOCK_SLOT: usize = offset_of!(Block, slot);
pub const BLOCK_RETURN_ADDRESS: usize = offset_of!(Block, return_address);
pub const BLOCK_BYTES: usize = offset_of!(Block, bytes);
