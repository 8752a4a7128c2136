//! The types and operands that the compilers hand to UBSan's handlers.

use core::arch::asm;
use core::ffi::{CStr, c_char};
use core::fmt;

const INTEGER: u16 = 0;
const FLOAT: u16 = 1;

/// Displays as the compiler's name for it, which has its own quotes.
#[repr(C)]
pub struct Type {
    kind: u16,
    /// For a float its bits. For an integer their logarithm, and in the lowest bit its signedness.
    info: u16,
    name: [c_char; 0],
}

impl Type {
    pub fn bits(&self) -> u32 {
        match self.kind {
            INTEGER => 1 << (self.info >> 1),
            _ => self.info.into(),
        }
    }

    pub fn is_signed(&self) -> bool {
        self.kind == INTEGER && self.info & 1 != 0
    }

    /// An operand of this type. `word` holds it if it fits, and otherwise points at it.
    pub unsafe fn value(&self, word: usize) -> Value {
        let whole = || match self.bits() {
            ..=64 => word as u128,
            _ => (word as *const u128).read_unaligned(),
        };
        match (self.kind, self.bits()) {
            (INTEGER, bits @ ..=128) if self.is_signed() => {
                Value::Signed((whole() << (128 - bits)) as i128 >> (128 - bits))
            }
            (INTEGER, bits @ ..=128) => Value::Unsigned(whole() << (128 - bits) >> (128 - bits)),
            (FLOAT, 32) => Value::Float(f32::from_bits(word as u32).into()),
            (FLOAT, 64) => Value::Float(f64::from_bits(word as u64)),
            (FLOAT, 80 | 128) => {
                let mut rounded = 0.0;
                asm!("fld tbyte ptr [{}]", "fstp qword ptr [{}]", in(reg) word, in(reg) &raw mut rounded,
                    out("st(0)") _, out("st(1)") _, out("st(2)") _, out("st(3)") _,
                    out("st(4)") _, out("st(5)") _, out("st(6)") _, out("st(7)") _, options(nostack));
                Value::Float(rounded)
            }
            _ => Value::Unknown,
        }
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // SAFETY: the compiler puts a C string there.
        f.write_str(&unsafe { CStr::from_ptr(self.name.as_ptr()) }.to_string_lossy())
    }
}

#[derive(Clone, Copy)]
pub enum Value {
    Signed(i128),
    Unsigned(u128),
    Float(f64),
    Unknown,
}

impl Value {
    /// The integer, or for one that is too large the largest.
    pub fn integer(self) -> Option<i128> {
        match self {
            Self::Signed(value) => Some(value),
            Self::Unsigned(value) => Some(value.try_into().unwrap_or(i128::MAX)),
            _ => None,
        }
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Signed(value) => write!(f, "{value}"),
            Self::Unsigned(value) => write!(f, "{value}"),
            Self::Float(value) => write!(f, "{value:?}"),
            Self::Unknown => f.write_str("a value"),
        }
    }
}
