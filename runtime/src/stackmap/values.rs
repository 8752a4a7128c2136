//! The live values of one frame.

use core::fmt;
use core::ptr::NonNull;

use super::{Location, Point, Record};
use crate::walk::Frame;

/// Why a live value cannot be read or written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ValueError {
    /// The record has fewer values.
    NoSuchValue,
    /// It is, or depends on, the register with this DWARF number, which no callee has kept.
    Lost(u16),
    /// It is a constant or the address of a local variable, and so is stored nowhere.
    NotStored,
    /// It has more bytes than are kept of its register.
    TooWide,
    /// Its place is outside the frame's segment, so the stack is damaged.
    OffStack,
}

impl fmt::Display for ValueError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoSuchValue => f.write_str("the record has no value with that index"),
            Self::Lost(register) => write!(f, "DWARF register {register} is not kept in calls"),
            Self::NotStored => f.write_str("a constant or a local's address has no place"),
            Self::TooWide => f.write_str("only 16 bytes of a vector register are within reach"),
            Self::OffStack => f.write_str("the value is outside its frame's segment"),
        }
    }
}

impl core::error::Error for ValueError {}

/// The values that one record lists, in one frame. They count as its
/// [`locations`](Record::locations) do.
#[derive(Clone, Copy)]
pub struct Values<'a> {
    frame: &'a Frame<'a>,
    point: Point,
    record: Record<'static>,
}

impl<'a> Values<'a> {
    pub(crate) fn new(frame: &'a Frame<'a>, point: Point) -> Self {
        let record = point.record();
        Self {
            frame,
            point,
            record,
        }
    }

    /// The stack map or patch point that the frame is at.
    pub fn point(&self) -> Point {
        self.point
    }

    /// Its record.
    pub fn record(&self) -> Record<'static> {
        self.record
    }

    fn location(&self, index: usize) -> Result<Location, ValueError> {
        self.record.location(index).ok_or(ValueError::NoSuchValue)
    }

    fn address(&self, register: u16, offset: i32) -> Result<usize, ValueError> {
        let base = self.frame.register(register);
        let base = base.ok_or(ValueError::Lost(register))?;
        Ok(base.wrapping_add_signed(offset as isize))
    }

    /// The bytes that hold a value while its thread is stopped: in its frame, or wherever a callee
    /// or an interrupt has put its register.
    pub fn place(&self, index: usize) -> Result<NonNull<[u8]>, ValueError> {
        let (start, size) = match self.location(index)? {
            Location::Register {
                size,
                register,
                offset,
            } => {
                let place = self.frame.place(register);
                let (place, kept) = place.ok_or(ValueError::Lost(register))?;
                let skipped = offset.cast_unsigned() as usize / 8;
                if skipped + usize::from(size) > kept {
                    return Err(ValueError::TooWide);
                }
                (place + skipped, size)
            }
            Location::Indirect {
                size,
                register,
                offset,
            } => {
                let (start, bounds) = (self.address(register, offset)?, &self.frame.bounds);
                if !bounds.contains(&start) || bounds.end - start < size.into() {
                    return Err(ValueError::OffStack);
                }
                (start, size)
            }
            _ => return Err(ValueError::NotStored),
        };
        let start = NonNull::new(start as *mut u8).ok_or(ValueError::OffStack)?;
        Ok(NonNull::slice_from_raw_parts(start, size.into()))
    }

    /// A value, or its low 8 bytes. One that has fewer is extended with zeros, but a small constant
    /// with its sign: cast the result to the value's own type.
    pub fn read(&self, index: usize) -> Result<u64, ValueError> {
        match self.location(index)? {
            Location::Constant { value, .. } => Ok(i64::from(value).cast_unsigned()),
            Location::ConstantIndex { value, .. } => Ok(value),
            Location::Direct {
                register, offset, ..
            } => Ok(self.address(register, offset)? as u64),
            Location::Register { .. } | Location::Indirect { .. } => {
                let place = self.place(index)?;
                let mut bytes = [0; 8];
                let from = place.cast::<u8>().as_ptr();
                // SAFETY: the place is on a stack that stays still, or among its saved registers.
                unsafe { from.copy_to(bytes.as_mut_ptr(), place.len().min(8)) };
                Ok(u64::from_le_bytes(bytes))
            }
        }
    }

    /// Overwrites a value, or its low 8 bytes.
    ///
    /// # Safety
    ///
    /// The function can go on with the new value. The compiler took the old one to be constant, so
    /// it may hold copies of it, or things derived from it, that no record lists.
    pub unsafe fn write(&self, index: usize, value: u64) -> Result<(), ValueError> {
        let place = self.place(index)?;
        let to = place.cast::<u8>().as_ptr();
        // SAFETY: the place is as for `read`, and the caller answers for the value.
        unsafe { to.copy_from(value.to_le_bytes().as_ptr(), place.len().min(8)) };
        Ok(())
    }
}
