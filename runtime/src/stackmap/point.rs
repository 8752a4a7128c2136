//! A record of the running image, with the code that belongs to it.

#![deny(unsafe_code)]

use core::fmt;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use super::Record;
use super::patch::CALL_BYTES;
use crate::walk::UnwindTable;
use crate::walk::format::{PointEntry, PointKind};

/// A stack map or patch point in the running image. Inlining can make several of one in the source.
#[derive(Clone, Copy)]
pub struct Point {
    pub(super) table: UnwindTable,
    pub(super) entry: &'static PointEntry,
}

impl Point {
    pub(crate) fn new(table: UnwindTable, entry: &'static PointEntry) -> Self {
        Self { table, entry }
    }

    /// What the compiler noted here.
    pub fn record(&self) -> Record<'static> {
        let position = self.entry.position.map(|part| part as usize);
        Record::at(self.table.stack_map_section(), position).expect("the link step has read it")
    }

    /// The number that the program gave it.
    pub fn id(&self) -> u64 {
        self.record().id()
    }

    /// The addresses that may be patched: a patch point's reserved bytes, or a stack map's shadow.
    /// A record from a prebuilt object has none, since the section does not give their number.
    pub fn code(&self) -> Range<usize> {
        self.address()..self.address() + self.entry.bytes as usize
    }

    pub(crate) fn address(&self) -> usize {
        self.entry.address as usize
    }

    pub(super) fn is_patch_point(&self) -> bool {
        !matches!(self.entry.kind, PointKind::Foreign | PointKind::StackMap)
    }

    /// Whether the record holds for a frame at `pc`, which is a return address if `is_in_call`.
    pub(crate) fn describes(&self, pc: usize, is_in_call: bool) -> bool {
        if is_in_call && self.is_patch_point() {
            !self.code().is_empty() && pc == self.code().end
        } else {
            pc == self.address()
        }
    }

    /// Whether `pc` is the return address of a call that has been written over this shadow.
    pub(crate) fn falls_back_from(&self, pc: usize) -> bool {
        self.entry.kind == PointKind::StackMap
            && self.entry.target.load(Relaxed) != 0
            && pc == self.address() + CALL_BYTES
    }
}

impl fmt::Debug for Point {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "point {} at {:#x?}", self.id(), self.code())
    }
}
