//! The `scanf` family.

use super::float;
use super::integer::Integer;
use crate::ctype::is_space;
use crate::cursor::{Cursor, Input, Length};
use crate::entry::VaList;
use crate::malloc::malloc;
use crate::stdio::{self, EOF, File};
use alloc::vec::Vec;
use core::ffi::{c_char, c_int};

/// Why scanning stopped before the end of the format.
enum Stop {
    EndOfInput,
    Mismatch,
}

/// The input, cut to the width of the present field.
struct Scanner<'a, I> {
    input: &'a mut I,
    consumed: usize,
    width: usize,
    /// What the present field has consumed.
    field: Vec<u8>,
}

impl<I: Input> Input for Scanner<'_, I> {
    fn peek(&mut self) -> Option<u8> {
        if self.field.len() < self.width {
            self.input.peek()
        } else {
            None
        }
    }

    fn advance(&mut self) {
        self.field.extend(self.input.peek());
        self.input.advance();
        self.consumed += 1;
    }
}

/// A converted field.
enum Value {
    Integer(u64, Length),
    /// The number is this much of the field.
    Float(usize),
    Text {
        terminated: bool,
    },
}

impl<I: Input> Scanner<'_, I> {
    fn skip_input_space(&mut self) {
        self.consumed += self.input.take_while(is_space);
    }

    fn expect(&mut self, byte: u8) -> Result<(), Stop> {
        self.input.peek().ok_or(Stop::EndOfInput)?;
        self.input
            .take_if(|found| found == byte)
            .ok_or(Stop::Mismatch)?;
        self.consumed += 1;
        Ok(())
    }

    /// Reads the field whose conversion character is next in `format`.
    fn convert(
        &mut self,
        format: &mut Cursor,
        width: Option<usize>,
        length: Length,
        c23: bool,
    ) -> Result<Value, Stop> {
        let conversion = format.next().ok_or(Stop::Mismatch)?;
        if !matches!(conversion, b'c' | b'[') {
            self.skip_input_space();
        }
        self.field.clear();
        self.width = width.unwrap_or(if conversion == b'c' { 1 } else { usize::MAX });
        self.peek().ok_or(Stop::EndOfInput)?;
        let mut integer = |base, signed: bool, length| {
            let number = Integer::read(self, base, c23 || base == 2)?;
            let bits = if signed {
                number.signed() as u64
            } else {
                number.unsigned()
            };
            Some(Value::Integer(bits, length))
        };
        let text = |taken: usize, terminated| (taken > 0).then_some(Value::Text { terminated });
        match conversion {
            b'd' => integer(10, true, length),
            b'i' => integer(0, true, length),
            b'u' => integer(10, false, length),
            b'b' => integer(2, false, length),
            b'o' => integer(8, false, length),
            b'x' | b'X' => integer(16, false, length),
            b'p' => integer(16, false, Length::Long).or_else(|| {
                b"(nil)"
                    .iter()
                    .all(|&byte| self.take(byte))
                    .then_some(Value::Integer(0, Length::Long))
            }),
            b'a' | b'e' | b'f' | b'g' | b'A' | b'E' | b'F' | b'G' => Some(float::measure(self))
                .filter(|&valid| valid > 0)
                .map(Value::Float),
            b'c' => text(self.take_while(|_| true), false),
            b's' => text(self.take_while(|byte| !is_space(byte)), true),
            b'[' => scan_set(format)
                .and_then(|set| text(self.take_while(|byte| set[usize::from(byte)]), true)),
            _ => None,
        }
        .ok_or(Stop::Mismatch)
    }

    /// With `allocate`, `to` receives the address of a new string.
    unsafe fn store(
        &self,
        value: Value,
        length: Length,
        allocate: bool,
        mut to: *mut u8,
    ) -> Result<(), Stop> {
        match value {
            Value::Integer(bits, length) => length.store(to, bits),
            Value::Float(valid) => {
                let text = str::from_utf8_unchecked(&self.field[..valid]);
                match length {
                    Length::Long => *to.cast() = float::to_double(text),
                    Length::LongLong => {
                        to.copy_from(float::to_long_double(text).to_le_bytes().as_ptr(), 10)
                    }
                    _ => *to.cast() = float::to_float(text),
                }
            }
            Value::Text { terminated } => {
                let unit = if length == Length::Long {
                    Length::Default
                } else {
                    Length::Char
                };
                if allocate {
                    let block = malloc((self.field.len() + 1) * unit.integer_bytes());
                    *to.cast() = block;
                    to = block.cast();
                    if to.is_null() {
                        return Err(Stop::EndOfInput);
                    }
                }
                for (index, &byte) in self
                    .field
                    .iter()
                    .chain(terminated.then_some(&0))
                    .enumerate()
                {
                    unit.store(to.add(index * unit.integer_bytes()), byte.into());
                }
            }
        }
        Ok(())
    }

    /// Follows the directive after a `%`, and tells whether that counts as an assignment.
    unsafe fn directive(
        &mut self,
        format: &mut Cursor,
        arguments: &mut VaList,
        c23: bool,
    ) -> Result<bool, Stop> {
        let number = format.argument_number();
        let assign = !format.eat(b'*');
        format.eat(b'\'');
        let width = format.number().filter(|&width| width > 0);
        let allocate = format.eat(b'm');
        let length = format.length();
        if format.eat(b'%') {
            self.skip_input_space();
            return self.expect(b'%').map(|()| false);
        }
        let is_count = format.eat(b'n');
        let value = if is_count {
            Value::Integer(self.consumed as u64, length)
        } else {
            self.convert(format, width, length, c23)?
        };
        if assign {
            let to = match number {
                Some(number) => {
                    let mut all = arguments.clone();
                    (0..number).fold(0, |_, _| all.word())
                }
                None => arguments.word(),
            };
            self.store(value, length, allocate, to as *mut u8)?;
        }
        Ok(assign && !is_count)
    }
}

/// Reads the set that follows a `[`, through its `]`.
fn scan_set(format: &mut Cursor) -> Option<[bool; 256]> {
    let negated = format.eat(b'^');
    let mut set = [negated; 256];
    let mut previous: Option<u8> = None;
    loop {
        let byte = format.next()?;
        match (previous, byte, format.peek()) {
            (Some(_), b']', _) => return Some(set),
            (Some(low), b'-', Some(high)) if high != b']' && low <= high => {
                set[low.into()..=high.into()].fill(!negated)
            }
            _ => set[usize::from(byte)] = !negated,
        }
        previous = Some(byte);
    }
}

unsafe fn scan(
    input: &mut impl Input,
    format: *const c_char,
    arguments: &mut VaList,
    c23: bool,
) -> c_int {
    let mut format = Cursor::new(format);
    let mut scanner = Scanner {
        input,
        consumed: 0,
        width: 0,
        field: Vec::new(),
    };
    let mut assigned = 0;
    while let Some(byte) = format.next() {
        let step = match byte {
            b'%' => scanner.directive(&mut format, arguments, c23),
            _ if is_space(byte) => {
                scanner.skip_input_space();
                Ok(false)
            }
            _ => scanner.expect(byte).map(|()| false),
        };
        match step {
            Ok(counts) => assigned += c_int::from(counts),
            Err(Stop::EndOfInput) if assigned == 0 => return EOF,
            Err(_) => break,
        }
    }
    assigned
}

unsafe extern "C" fn from_string<const C23: bool>(
    text: *const c_char,
    format: *const c_char,
    arguments: &mut VaList,
) -> c_int {
    scan(&mut Cursor::new(text), format, arguments, C23)
}

unsafe extern "C" fn from_file<const C23: bool>(
    file: &File,
    format: *const c_char,
    arguments: &mut VaList,
) -> c_int {
    scan(&mut file.reader(), format, arguments, C23)
}

unsafe extern "C" fn from_stdin<const C23: bool>(
    format: *const c_char,
    arguments: &mut VaList,
) -> c_int {
    from_file::<C23>(stdio::input(), format, arguments)
}

aliases!(vsscanf, __isoc99_vsscanf => from_string::<false>);
aliases!(vfscanf, __isoc99_vfscanf => from_file::<false>);
aliases!(vscanf, __isoc99_vscanf => from_stdin::<false>);
aliases!(__isoc23_vsscanf => from_string::<true>);
aliases!(__isoc23_vfscanf => from_file::<true>);
aliases!(__isoc23_vscanf => from_stdin::<true>);

variadic!(sscanf(2) => from_string::<false>);
variadic!(fscanf(2) => from_file::<false>);
variadic!(scanf(1) => from_stdin::<false>);
variadic!(__isoc99_sscanf(2) => from_string::<false>);
variadic!(__isoc99_fscanf(2) => from_file::<false>);
variadic!(__isoc99_scanf(1) => from_stdin::<false>);
variadic!(__isoc23_sscanf(2) => from_string::<true>);
variadic!(__isoc23_fscanf(2) => from_file::<true>);
variadic!(__isoc23_scanf(1) => from_stdin::<true>);
