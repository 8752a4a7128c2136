//! The table that the link step makes for walks.

use core::slice;

use super::format::{Header, PointEntry, Row, RowKind, Saves};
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

    fn parts(self) -> (&'static [PointEntry], &'static [Row], &'static [Saves]) {
        /// The `count` entries at `at`, which then moves past them.
        unsafe fn take<T>(at: &mut usize, count: u64) -> &'static [T] {
            // SAFETY: the caller's promise.
            let entries = unsafe { slice::from_raw_parts(*at as *const T, count as usize) };
            *at += size_of_val(entries);
            entries
        }
        let header = self.0;
        let at = &mut (&raw const *header as usize + size_of::<Header>());
        // SAFETY: the three arrays follow the header, in falling order of alignment.
        unsafe {
            (
                take(at, header.points),
                take(at, header.rows),
                take(at, header.saves),
            )
        }
    }

    /// How to leave a frame that stands at `pc`.
    pub(super) fn row(self, pc: usize) -> Option<(&'static Row, &'static Saves)> {
        let (_, rows, saves) = self.parts();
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
        let entries = self.parts().0.iter();
        entries.map(move |entry| Point::new(self, entry))
    }

    /// The points at `address`, and before them the last point at a lower one. No other can have
    /// code that reaches `address`, since the code of two points never overlaps.
    pub(crate) fn points_near(self, address: usize) -> impl Iterator<Item = Point> {
        let entries = self.parts().0;
        let first = entries.partition_point(|entry| entry.address < address as u64);
        entries[first.saturating_sub(1)..]
            .iter()
            .take_while(move |entry| entry.address <= address as u64)
            .map(move |entry| Point::new(self, entry))
    }
}
