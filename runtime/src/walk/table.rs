//! The table that the link step makes for walks.

use core::slice;

use super::format::{FunctionEntry, Header, PointEntry, Row, RowKind, Saves};
use crate::stackmap::{ParseError, Point, StackMaps};

/// An image's `.stacklet.unwind` section: how to leave each frame, and where its stack maps are.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct UnwindTable(&'static Header);

impl UnwindTable {
    /// The table at `start`.
    ///
    /// # Safety
    ///
    /// `start` is that of the running image's `.stacklet.unwind`, as the link step filled it.
    pub unsafe fn new(start: *const u8) -> Self {
        // SAFETY: the section starts with a header, and is never unloaded.
        Self(unsafe { &*start.cast() })
    }

    fn point_entries(self) -> &'static [PointEntry] {
        // SAFETY: the four arrays follow the header, in falling order of alignment.
        unsafe { following(slice::from_ref(self.0), self.0.points) }
    }

    fn functions(self) -> &'static [FunctionEntry] {
        // SAFETY: as above.
        unsafe { following(self.point_entries(), self.0.functions) }
    }

    /// The function that has the code at `address`. Only an image with an unwinder knows.
    #[doc(hidden)]
    #[inline]
    pub fn function(self, address: usize) -> Option<&'static FunctionEntry> {
        let (all, address) = (self.functions(), address as u64);
        let entry = all[..all.partition_point(|entry| entry.start <= address)].last();
        entry.filter(|entry| address - entry.start < entry.bytes.into())
    }

    /// How to leave a frame that stands at `pc`.
    pub(super) fn row(self, pc: usize) -> Option<(&'static Row, &'static Saves)> {
        // SAFETY: as above.
        let rows: &[Row] = unsafe { following(self.functions(), self.0.rows) };
        // SAFETY: as above.
        let saves: &[Saves] = unsafe { following(rows, self.0.saves) };
        let offset = u32::try_from(pc.checked_sub(self.0.base as usize)?).ok()?;
        let row = rows[..rows.partition_point(|row| row.start <= offset)].last();
        let row = row.filter(|row| row.kind != RowKind::Unknown)?;
        Some((row, saves.get(usize::from(row.saves))?))
    }

    pub(super) fn release_blocks(self) -> usize {
        self.0.release_blocks as usize
    }

    pub(crate) fn stack_map_section(self) -> &'static [u8] {
        match self.0.stack_maps {
            [_, 0] => &[],
            // SAFETY: the link step took both figures from a loaded, read-only section.
            [start, bytes] => unsafe { slice::from_raw_parts(start as *const u8, bytes as usize) },
        }
    }

    /// The image's `.llvm_stackmaps` section.
    pub fn stack_maps(self) -> Result<StackMaps<'static>, ParseError> {
        StackMaps::parse(self.stack_map_section())
    }

    /// The image's stack maps and patch points, by address.
    pub fn points(self) -> impl Iterator<Item = Point> {
        let entries = self.point_entries().iter();
        entries.map(move |entry| Point::new(self, entry))
    }

    /// The points at `address`, and before them the last point at a lower one. No other can have
    /// code that reaches `address`, since the code of two points never overlaps.
    pub(crate) fn points_near(self, address: usize) -> impl Iterator<Item = Point> {
        let entries = self.point_entries();
        let first = entries.partition_point(|entry| entry.address < address as u64);
        entries[first.saturating_sub(1)..]
            .iter()
            .take_while(move |entry| entry.address <= address as u64)
            .map(move |entry| Point::new(self, entry))
    }
}

/// # Safety
///
/// There are `count` entries right after `before`, in the same section.
unsafe fn following<B, T>(before: &'static [B], count: u64) -> &'static [T] {
    let start = before.as_ptr_range().end as usize as *const T;
    // SAFETY: the caller's promise.
    unsafe { slice::from_raw_parts(start, count as usize) }
}
