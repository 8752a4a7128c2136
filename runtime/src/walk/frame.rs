//! One frame of a walk, and the registers that a walk starts from.

use core::marker::PhantomData;
use core::ops::Range;

use super::UnwindTable;
use super::format::{COLUMNS, RBP, RIP, RSP, XMM0};
use crate::Site;
use crate::stackmap::Values;

/// Where a stopped thread stands, and where its other registers are kept meanwhile.
#[derive(Clone, Copy, Debug)]
pub struct Registers {
    pub(super) pc: usize,
    pub(super) sp: usize,
    /// Whether `pc` is the next instruction of an interrupted thread, and not a return address.
    pub(super) is_interrupted: bool,
    /// The value of `rbp`, while it has no place.
    fp: Option<usize>,
    /// For each register the address of its value, or 0 if that is lost.
    pub(super) places: [usize; COLUMNS],
}

impl Registers {
    /// A thread that is in a call, which will return to `pc` with `rsp` at `sp`.
    pub fn in_call(pc: usize, sp: usize) -> Self {
        Self {
            pc,
            sp,
            is_interrupted: false,
            fp: None,
            places: [0; COLUMNS],
        }
    }

    /// A thread that was interrupted, or faulted, at the instruction at `pc`.
    pub fn interrupted(pc: usize, sp: usize) -> Self {
        Self {
            is_interrupted: true,
            ..Self::in_call(pc, sp)
        }
    }

    /// Says that the register with this DWARF number is kept at `place`. Number 17 stands for
    /// `xmm0` to `xmm15`, 16 bytes apart. Higher numbers are ignored.
    pub fn kept_at(mut self, register: u16, place: *mut usize) -> Self {
        if let Some(slot) = self.places.get_mut(usize::from(register)) {
            *slot = place as usize;
        }
        self
    }

    /// The value of the register with this DWARF number, unless it is lost.
    #[doc(hidden)]
    #[inline]
    pub fn value(&self, register: usize) -> Option<usize> {
        match (register, *self.places.get(register)?) {
            (RSP, _) => Some(self.sp),
            (RIP, _) => Some(self.pc),
            (RBP, 0) => self.fp,
            (_, 0) => None,
            // SAFETY: `Walk::new` is promised the first places, and checks each later one.
            (_, place) => Some(unsafe { (place as *const usize).read() }),
        }
    }

    /// The registers of a caller that has no places yet, and `rbp` unchanged if `keeps_fp`.
    pub(super) fn of_caller(&self, sp: usize, keeps_fp: bool) -> Self {
        Self {
            fp: self.fp.filter(|_| keeps_fp),
            ..Self::in_call(0, sp)
        }
    }
}

impl From<Site> for Registers {
    fn from(site: Site) -> Self {
        Self {
            fp: Some(site.fp),
            ..Self::in_call(site.pc, site.sp)
        }
    }
}

/// One activation of a function, on a stack that stays still for `'a`.
#[derive(Clone)]
pub struct Frame<'a> {
    pub(super) table: UnwindTable,
    pub(super) registers: Registers,
    pub(super) instruction: usize,
    pub(super) is_after_boundary: bool,
    /// The segment that the frame is on.
    pub(crate) bounds: Range<usize>,
    pub(super) stack: PhantomData<&'a *mut ()>,
}

impl<'a> Frame<'a> {
    /// Where the function goes on: a return address, unless the frame was interrupted.
    pub fn pc(&self) -> usize {
        self.registers.pc
    }

    /// An address within the instruction that the function is at. This is the one to look up in
    /// debug information: a return address may belong to the next line, or the next function.
    pub fn instruction(&self) -> usize {
        self.instruction
    }

    /// The frame's stack pointer.
    pub fn sp(&self) -> usize {
        self.registers.sp
    }

    /// Whether a boundary between segments lies between this frame and the one before it in the
    /// walk, its callee.
    pub fn is_after_boundary(&self) -> bool {
        self.is_after_boundary
    }

    /// The value that the general register with this DWARF number has in this frame. It is `None`
    /// for one that a call has overwritten.
    pub fn register(&self, register: u16) -> Option<usize> {
        let register = Some(usize::from(register)).filter(|&register| register < XMM0)?;
        self.registers.value(register)
    }

    /// Overwrites a register of this frame, or the low 8 bytes of a vector register. Returns
    /// whether it was kept anywhere.
    ///
    /// # Safety
    ///
    /// The function can go on with the new value, and so can those of its callers that share it.
    pub unsafe fn set_register(&self, register: u16, value: usize) -> bool {
        let place = self.place(register);
        // SAFETY: see `Registers::value`. The caller answers for the value.
        let write = |(place, _)| unsafe { (place as *mut usize).write(value) };
        place.map(write).is_some()
    }

    /// Where a register is kept, and how many of its bytes are there.
    pub(crate) fn place(&self, register: u16) -> Option<(usize, usize)> {
        let (column, offset, bytes) = match usize::from(register) {
            general @ ..=15 => (general, 0, 8),
            vector @ XMM0..33 => (XMM0, 16 * (vector - XMM0), 16),
            _ => return None,
        };
        let place = self.registers.places[column];
        (place != 0).then(|| (place + offset, bytes))
    }

    /// The live values of each record that describes the frame: that of a patch point whose call
    /// it is in, and of any stack map right at its [`pc`](Self::pc). Most frames have none.
    pub fn values(&self) -> impl Iterator<Item = Values<'_>> {
        // An interrupted or invalidated frame is at its very instruction.
        let is_in_call = self.instruction.wrapping_add(1) == self.pc();
        let pc = if is_in_call {
            self.pc()
        } else {
            self.instruction
        };
        self.table
            .points_near(pc)
            .filter(move |point| point.describes(pc, is_in_call))
            .map(|point| Values::new(self, point))
    }
}
