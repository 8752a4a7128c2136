//! Walks a segmented stack, frame by frame, without allocating.
//!
//! A walk follows the compilers' unwind information, which the link step has turned into an
//! [`UnwindTable`]. So it needs no frame pointers, can start at any instruction, and knows where
//! each frame's callee-saved registers are kept. Two things are special to split stacks:
//!
//! - A function that split was called by `__morestack`, whose `rbp` frame is on the older segment.
//!   The walk steps over that frame and marks the boundary.
//! - A frame with alloca blocks returns to `__stacklet_release_blocks`. The walk takes the real
//!   return address from the frame's oldest block.

#[doc(hidden)]
pub mod format;
mod frame;
mod memory;
mod table;
#[cfg(test)]
mod tests;

use core::marker::PhantomData;
use core::ops::Range;

pub use frame::{Frame, Registers};
pub use memory::IsMapped;
pub use table::UnwindTable;

use crate::Stack;
use format::{CALLEE_SAVED, RBP, RIP, Row, RowKind, Save, SaveKind, Saves};
use memory::Memory;

/// Why a walk has no more frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum End {
    /// It has seen every frame.
    Complete,
    /// The last frame is in code without unwind information, or in no code at all.
    UnknownCode,
    /// The last frame leads off the stack, so something has overwritten it.
    Damaged,
}

/// The frames of one stack, newest first.
#[derive(Clone)]
pub struct Walk<'a> {
    table: UnwindTable,
    memory: Memory,
    next: Result<Registers, End>,
    is_first: bool,
    has_crossed: bool,
    stack: PhantomData<&'a Stack>,
}

impl<'a> Walk<'a> {
    /// A walk of `stack` from `registers`. It reads only the stack's segments and blocks, and asks
    /// `is_mapped` before it follows a link between those, so no damage makes it fault.
    ///
    /// # Safety
    ///
    /// For `'a`, the frames from `registers` up stay as they are, and the places that `registers`
    /// names stay valid.
    pub unsafe fn new(
        table: UnwindTable,
        stack: &'a Stack,
        registers: Registers,
        is_mapped: IsMapped,
    ) -> Self {
        Self {
            table,
            memory: Memory::new(stack.current.get(), registers.sp, is_mapped),
            next: Ok(registers),
            is_first: true,
            has_crossed: false,
            stack: PhantomData,
        }
    }

    /// Lets the walk start on a stack that is no segment of the thread's, such as the system stack.
    ///
    /// # Safety
    ///
    /// `bounds` can be read for `'a`.
    pub unsafe fn starting_on(mut self, bounds: Range<usize>) -> Self {
        self.memory.other_stack = bounds;
        self
    }

    /// If the walk starts on no segment, takes the memory from there up to the next segment for a
    /// stack. Crates for coroutines run code on stacks that the runtime has never heard of.
    ///
    /// # Safety
    ///
    /// The frames on such a stack are undamaged.
    #[doc(hidden)]
    #[inline]
    pub unsafe fn trusting_unknown_stack(mut self) -> Self {
        if let Ok(Registers { sp, .. }) = self.next
            && !self.memory.is_on_segment(sp)
        {
            let segments = self
                .memory
                .segment
                .into_iter()
                .flat_map(|it| it.and_older());
            let above = segments.map(|it| it.base).filter(|&base| base > sp);
            self.memory.other_stack = sp..above.min().unwrap_or(usize::MAX);
        }
        self
    }

    /// Why the walk has ended, if it has. A collector must see [`End::Complete`].
    pub fn end(&self) -> Option<End> {
        self.next.err()
    }

    /// The frame that is next, and its segment as `__stacklet_resume` takes it. An unwinder that
    /// lands in that frame need not pay for the step out of it. It may be one that `next` hides.
    #[doc(hidden)]
    #[inline]
    pub fn upcoming(&self) -> Option<(&Registers, usize)> {
        let registers = self.next.as_ref().ok()?;
        let segment = self.memory.segment.filter(|it| it.contains(registers.sp));
        Some((registers, segment.map_or(0, |segment| segment.top())))
    }

    /// Steps out of the [upcoming](Self::upcoming) frame, which is in a call. Only callee-saved
    /// registers are known from here on.
    #[doc(hidden)]
    pub fn pass(&mut self) {
        let Ok(registers) = &self.next else { return };
        let Some((row, saves)) = self.table.row(registers.pc.wrapping_sub(1)) else {
            self.next = Err(End::UnknownCode);
            return;
        };
        if self.step_within_segment(row, saves).is_none()
            && let Ok(registers) = self.next
        {
            self.next = self.step(&registers, row, saves);
        }
    }

    /// What `step` does for an ordinary frame whose caller is on the same segment, in far fewer
    /// instructions. A panic steps out of every frame twice. For any other frame it does nothing.
    fn step_within_segment(&mut self, row: &Row, saves: &Saves) -> Option<()> {
        let registers = self.next.as_mut().ok()?;
        let base = registers.value(row.cfa_register.into())?;
        let cfa = base.wrapping_add_signed(row.cfa_offset as isize);
        let is_inside = registers.sp < cfa && self.memory.is_on_segment(cfa);
        (row.kind == RowKind::Plain && is_inside).then_some(())?;

        let place = |column: usize| match saves[column] {
            save if save == Save::in_register(column) => Some(registers.places[column]),
            save if save.kind == SaveKind::AtCfa => {
                let place = cfa.wrapping_add_signed(save.offset.into());
                (registers.sp..cfa).contains(&place).then_some(place)
            }
            _ => None,
        };
        let slot = place(RIP).filter(|&slot| slot != 0)?;
        // SAFETY: the slot is within the frame, and so on the segment.
        let pc = unsafe { (slot as *const usize).read_unaligned() };
        (pc != 0 && pc != self.table.release_blocks()).then_some(())?;
        let mut places = [0; CALLEE_SAVED.len()];
        for (found, column) in places.iter_mut().zip(CALLEE_SAVED) {
            *found = place(column)?;
        }
        for (found, column) in places.into_iter().zip(CALLEE_SAVED) {
            registers.places[column] = found;
        }
        (registers.pc, registers.sp) = (pc, cfa);
        Some(())
    }

    /// Skips whole segments until those that remain have at most `bytes`, or only the first is
    /// left. It takes one step a segment, and returns how many it skipped. Callee-saved registers
    /// are unknown from there on, until some frame has saved them.
    pub fn skip_segments(&mut self, bytes: usize) -> usize {
        let mut skipped = 0;
        while let Some(segment) = self
            .memory
            .segment
            .filter(|segment| segment.total.get() > bytes)
        {
            // See the diagram in `morestack.s`.
            let fp = segment.entered_from.get();
            let pc = self.memory.read(fp.wrapping_add(16));
            let is_older = self.memory.holds(fp) && !segment.contains(fp);
            let (Some(pc), Ok(_), true) = (pc, self.next, is_older) else {
                break;
            };
            let caller = Registers::in_call(pc, fp + 24).kept_at(RBP as u16, fp as *mut usize);
            self.next = self.arrive(caller, fp + 16).ok_or(End::Damaged);
            skipped += 1;
        }
        skipped
    }

    /// The registers of the caller of the frame that has `registers`.
    fn step(&mut self, registers: &Registers, row: &Row, saves: &Saves) -> Result<Registers, End> {
        if row.kind == RowKind::Outermost {
            return Err(End::Complete);
        }
        let base = registers.value(row.cfa_register.into());
        let mut cfa = base
            .ok_or(End::UnknownCode)?
            .wrapping_add_signed(row.cfa_offset as isize);
        if row.kind == RowKind::Indirect {
            cfa = self.memory.read(cfa).ok_or(End::Damaged)?;
        }
        // In mid-return, the stack pointer is still on a segment that has been left.
        let here = self.memory.bounds(registers.sp);
        let below = here.as_ref().map_or(0..0, |here| here.start..registers.sp);
        // Nearly every place is on the frame's own segment, which is quicker to test.
        let here = here.unwrap_or_default();
        let is_here = |place: usize| place.is_multiple_of(8) && here.contains(&place);
        // Only `__stacklet_resume` and its like have no return address on the stack.
        if below.contains(&cfa) || (cfa == registers.sp && !registers.is_interrupted) {
            return Err(End::Damaged);
        }

        let mut caller = registers.of_caller(cfa, saves[RBP].kind == SaveKind::InRegister);
        for (column, save) in saves.iter().enumerate() {
            let register = usize::from(save.register);
            let from = match save.kind {
                SaveKind::Lost => continue,
                SaveKind::InRegister => {
                    caller.places[column] = registers.places[register];
                    continue;
                }
                SaveKind::AtCfa => cfa,
                SaveKind::AtRegister => registers.value(register).ok_or(End::UnknownCode)?,
            };
            let place = from.wrapping_add_signed(save.offset.into());
            // Compilers do not note that an epilogue has popped a register.
            let is_popped = column != RIP && below.contains(&place);
            caller.places[column] = match is_here(place) || self.memory.holds(place) {
                true if is_popped && registers.places[column] != 0 => registers.places[column],
                true => place,
                false => return Err(self.end_at(cfa)),
            };
        }
        let slot = core::mem::take(&mut caller.places[RIP]);
        if slot == 0 {
            return Err(End::UnknownCode);
        }
        // SAFETY: the slot is on the stack, or is one of the places that `new` was promised.
        caller.pc = unsafe { (slot as *const usize).read() };
        if caller.pc == 0 && self.end_at(cfa) == End::Complete {
            return Err(End::Complete);
        }
        self.arrive(caller, slot).ok_or(End::Damaged)
    }

    /// What it means that a frame with this `cfa` has no caller. That is in order only at the very
    /// top of a first segment.
    fn end_at(&self, cfa: usize) -> End {
        let first = self.memory.segment.filter(|segment| segment.prev.is_none());
        match first {
            Some(first) if cfa.abs_diff(first.top()) <= 16 => End::Complete,
            _ => End::Damaged,
        }
    }

    /// Moves on to `caller`, whose return address was in `slot`.
    fn arrive(&mut self, mut caller: Registers, slot: usize) -> Option<Registers> {
        if !self.memory.other_stack.contains(&caller.sp) {
            self.memory.other_stack = 0..0;
            if !self.memory.is_on_segment(caller.sp) {
                self.memory.leave_segment();
                self.has_crossed = true;
                self.memory.is_on_segment(caller.sp).then_some(())?;
            }
        }
        if caller.pc == self.table.release_blocks() {
            caller.pc = self.memory.diverted_from(slot)?;
        }
        Some(caller)
    }

    /// See [`Frame::instruction`].
    fn instruction(&self, registers: &Registers) -> usize {
        if registers.is_interrupted {
            return registers.pc;
        }
        // The call in an invalidated shadow stands where other instructions were, perhaps an
        // epilogue. The frame is as it was at the stack map.
        let mut points = self.table.points_near(registers.pc);
        let invalidated = points.find(|point| point.falls_back_from(registers.pc));
        invalidated.map_or(registers.pc.wrapping_sub(1), |point| point.address())
    }
}

impl<'a> Iterator for Walk<'a> {
    type Item = Frame<'a>;

    fn next(&mut self) -> Option<Frame<'a>> {
        loop {
            let registers = self.next.ok()?;
            let frame = Frame {
                table: self.table,
                registers,
                instruction: self.instruction(&registers),
                is_after_boundary: self.has_crossed,
                bounds: self.memory.bounds(registers.sp).unwrap_or_default(),
                stack: PhantomData,
            };
            let rules = self.table.row(frame.instruction);
            let is_first = core::mem::take(&mut self.is_first);
            let is_hidden = !is_first && rules.is_some_and(|(row, _)| row.kind == RowKind::Split);
            self.has_crossed &= is_hidden;
            self.next = match rules {
                Some((row, saves)) => self.step(&registers, row, saves),
                None if registers.is_interrupted => self.step_from_wild_call(&registers),
                None => Err(End::UnknownCode),
            };
            if !is_hidden {
                return Some(frame);
            }
        }
    }
}

impl Walk<'_> {
    /// A thread outside all known code has most likely just called a bad pointer, or a routine in
    /// assembly that has no frame. That guess stands if it leads to known code.
    fn step_from_wild_call(&mut self, registers: &Registers) -> Result<Registers, End> {
        let caller = self.step(registers, &Row::AT_ENTRY, &Save::AT_ENTRY);
        let is_known = |caller: &Registers| self.table.row(caller.pc.wrapping_sub(1)).is_some();
        caller.ok().filter(is_known).ok_or(End::UnknownCode)
    }
}
