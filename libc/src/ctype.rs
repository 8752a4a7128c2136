//! `<ctype.h>` and `<locale.h>`. The only locale is "C".

use crate::string::bytes;
use core::ffi::{c_char, c_int};
use core::ptr;

/// The header's macros index tables with any `signed char`, `unsigned char` or `EOF`.
const BELOW_ZERO: usize = 128;
const ENTRIES: usize = BELOW_ZERO + 256;

/// Unlike `u8::is_ascii_whitespace`, this includes the vertical tab.
pub const fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

/// Defines the `is*` functions, and the bit that the header tests for each in their place.
macro_rules! classes {
    ($byte:ident: $($name:ident $bit:literal $test:expr,)*) => {
        const fn class_bits($byte: u8) -> u16 {
            0 $(| if $test { $bit } else { 0 })*
        }

        $(#[unsafe(no_mangle)]
        extern "C" fn $name(character: c_int) -> c_int {
            u8::try_from(character).map_or(0, |byte| c_int::from(class_bits(byte) & $bit))
        })*
    };
}

classes! { byte:
    isblank 0x0001 matches!(byte, b' ' | b'\t'),
    iscntrl 0x0002 byte.is_ascii_control(),
    ispunct 0x0004 byte.is_ascii_punctuation(),
    isalnum 0x0008 byte.is_ascii_alphanumeric(),
    isupper 0x0100 byte.is_ascii_uppercase(),
    islower 0x0200 byte.is_ascii_lowercase(),
    isalpha 0x0400 byte.is_ascii_alphabetic(),
    isdigit 0x0800 byte.is_ascii_digit(),
    isxdigit 0x1000 byte.is_ascii_hexdigit(),
    isspace 0x2000 is_space(byte),
    isprint 0x4000 byte.is_ascii_graphic() || byte == b' ',
    isgraph 0x8000 byte.is_ascii_graphic(),
}

/// Defines a table with `$entry` for each `$character`, and the function through which the header
/// finds its entry for 0.
macro_rules! table {
    ($locate:ident, $type:ty, |$character:ident| $entry:expr) => {
        #[unsafe(no_mangle)]
        extern "C" fn $locate() -> &'static &'static $type {
            static TABLE: [$type; ENTRIES] = {
                let mut table = [0; ENTRIES];
                let mut index = 0;
                while index < ENTRIES {
                    let $character = index as c_int - BELOW_ZERO as c_int;
                    table[index] = $entry;
                    index += 1;
                }
                table
            };
            static ZERO: &$type = &TABLE[BELOW_ZERO];
            &ZERO
        }
    };
}

table!(__ctype_b_loc, u16, |character| class_bits(character as u8));
table!(__ctype_tolower_loc, c_int, |character| tolower(character));
table!(__ctype_toupper_loc, c_int, |character| toupper(character));

#[unsafe(no_mangle)]
const extern "C" fn tolower(character: c_int) -> c_int {
    match character {
        -128..=-2 | 0..=255 => (character as u8).to_ascii_lowercase() as c_int,
        _ => character,
    }
}

#[unsafe(no_mangle)]
const extern "C" fn toupper(character: c_int) -> c_int {
    match character {
        -128..=-2 | 0..=255 => (character as u8).to_ascii_uppercase() as c_int,
        _ => character,
    }
}

#[unsafe(no_mangle)]
extern "C" fn isascii(character: c_int) -> c_int {
    (0..128).contains(&character).into()
}

#[unsafe(no_mangle)]
extern "C" fn toascii(character: c_int) -> c_int {
    character & 0x7f
}

#[unsafe(no_mangle)]
unsafe extern "C" fn setlocale(_category: c_int, name: *const c_char) -> *const c_char {
    if name.is_null() || matches!(bytes(name), b"" | b"C" | b"POSIX") {
        c"C".as_ptr()
    } else {
        ptr::null()
    }
}

/// `struct lconv`: the decimal point, nine more strings and fourteen small numbers.
#[repr(C)]
struct Conventions(&'static [u8; 2], [&'static u8; 9], [c_char; 14]);

#[unsafe(no_mangle)]
extern "C" fn localeconv() -> &'static Conventions {
    &Conventions(b".\0", [&0; 9], [c_char::MAX; 14])
}
